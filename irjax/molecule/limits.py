"""Refuse a calculation that cannot fit in memory, before it starts."""

import math

from irjax._arrays import real_dtype
from irjax._devices import ONE_DEVICE, Devices
from irjax._memory import require_memory
from irjax.molecule.approximation import Approximation, Sizes
from irjax.molecule.integrals import is_factorised, is_spin_dependent
from irjax.solve.gmres import KRYLOV_VECTORS


def require_room_to_solve(
    approximation: Approximation | None,
    v_shape: tuple[int, ...],
    spins: int,
    times: int,
    mixing_depth: int = 8,
    devices: Devices = ONE_DEVICE,
    is_complex: bool = False,
    gradient: bool = False,
) -> None:
    """Without an `approximation`, the theory is a user's, whose own needs are not known."""
    name = "a user's theory" if approximation is None else approximation.name.upper()
    if name == "GF2":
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
    job = approximation, v_shape, spins, times, mixing_depth, devices.count, is_complex
    needed, purpose = estimate(*job)[gradient], f"for {'a derivative of ' * gradient}{name}"
    require_memory(needed, f"{v_shape[-1]} orbitals", purpose, remedy, devices)


def estimate(
    approximation: Approximation | None,
    v_shape: tuple[int, ...],
    spins: int,
    times: int,
    mixing_depth: int = 8,
    devices: int = 1,
    is_complex: bool = False,
) -> tuple[float, float]:
    """The bytes of the arrays of a solve, and of its derivative, on one device."""
    n, integral_spins = v_shape[-1], 1 + is_spin_dependent(v_shape)
    pairs = n**2 if is_complex else n * (n + 1) // 2
    channels = v_shape[-3] if is_factorised(v_shape) else integral_spins * pairs
    workspace = mean_field_workspace if approximation is None else approximation.workspace
    solve, derivative = workspace(Sizes(n, spins, integral_spins, channels, times, devices))
    integrals = math.prod(v_shape) + 2 * integral_spins * channels * n**2
    sigma = times * spins * n**2 / devices
    solve += integrals + (2 * mixing_depth + 12) * sigma
    derivative += 3 * integrals + (max(2 * mixing_depth, KRYLOV_VECTORS) + 25) * sigma
    itemsize = real_dtype().itemsize * (1 + is_complex)
    return solve * itemsize, derivative * itemsize


def mean_field_workspace(sizes: Sizes) -> tuple[float, float]:
    numbers = 3 * sizes.spins * sizes.channels * sizes.orbitals**2
    return numbers, 2 * numbers
