"""Refuse a calculation that cannot fit in memory, before it starts."""

import math

from irjax._arrays import real_dtype
from irjax._devices import ONE_DEVICE, Devices
from irjax._memory import require_memory
from irjax.molecule.approximation import Approximation, Sizes
from irjax.molecule.integrals import is_factorised, is_spin_dependent
from irjax.solve.gmres import KRYLOV_VECTORS


def require_room_to_solve(
    approximation: Approximation,
    v_shape: tuple[int, ...],
    spins: int,
    times: int,
    mixing_depth: int = 8,
    devices: Devices = ONE_DEVICE,
    gradient: bool = False,
) -> None:
    if approximation.name == "gf2":
        remedy = (
            "GF2 needs the fourth power of the orbitals, even from factors: use fewer, or "
            "density-fitted GW."
        )
    elif is_factorised(v_shape):
        remedy = "Use fewer orbitals or factors, or bases with a larger eps."
    else:
        remedy = (
            "Use density-fitted or Cholesky integrals, with which GW needs far less; or "
            "fewer orbitals, or bases with a larger eps."
        )
    needed = estimate(approximation, v_shape, spins, times, mixing_depth, devices.count)[
        gradient
    ]
    purpose = f"for {'a derivative of ' * gradient}{approximation.name.upper()}"
    require_memory(needed, f"{v_shape[-1]} orbitals", purpose, remedy, devices)


def estimate(
    approximation: Approximation,
    v_shape: tuple[int, ...],
    spins: int,
    times: int,
    mixing_depth: int = 8,
    devices: int = 1,
) -> tuple[float, float]:
    """The bytes of the arrays of a solve, and of its derivative, on one device."""
    n, integral_spins = v_shape[-1], 1 + is_spin_dependent(v_shape)
    channels = v_shape[-3] if is_factorised(v_shape) else integral_spins * n * (n + 1) // 2
    solve, derivative = approximation.workspace(
        Sizes(n, spins, integral_spins, channels, times, devices)
    )
    integrals = math.prod(v_shape) + 2 * integral_spins * channels * n**2
    sigma = times * spins * n**2 / devices
    solve += integrals + (2 * mixing_depth + 12) * sigma
    derivative += 3 * integrals + (max(2 * mixing_depth, KRYLOV_VECTORS) + 25) * sigma
    return solve * real_dtype().itemsize, derivative * real_dtype().itemsize
