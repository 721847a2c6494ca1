"""Refuse a calculation that cannot fit in memory, before it starts."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax

from irjax._arrays import real_dtype
from irjax.molecule.approximation import Approximation, Sizes
from irjax.molecule.integrals import is_factorised, is_spin_dependent
from irjax.solve.gmres import KRYLOV_VECTORS

# A container's limit, in versions 2 and 1 of Linux's control groups.
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


def require_room_to_solve(
    approximation: Approximation,
    v_shape: tuple[int, ...],
    spins: int,
    times: int,
    mixing_depth: int = 8,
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
    needed = estimate(approximation, v_shape, spins, times, mixing_depth)[gradient]
    purpose = f"for {'a derivative of ' * gradient}{approximation.name.upper()}"
    require_memory(needed, v_shape[-1], purpose, remedy)


def estimate(
    approximation: Approximation,
    v_shape: tuple[int, ...],
    spins: int,
    times: int,
    mixing_depth: int = 8,
) -> tuple[float, float]:
    """The bytes of the arrays of a solve, and of its derivative."""
    n, integral_spins = v_shape[-1], 1 + is_spin_dependent(v_shape)
    channels = v_shape[-3] if is_factorised(v_shape) else integral_spins * n * (n + 1) // 2
    solve, derivative = approximation.workspace(
        Sizes(n, spins, integral_spins, channels, times)
    )
    integrals = math.prod(v_shape) + 2 * integral_spins * channels * n**2
    sigma = times * spins * n**2
    solve += integrals + (2 * mixing_depth + 12) * sigma
    derivative += 3 * integrals + (max(2 * mixing_depth, KRYLOV_VECTORS) + 25) * sigma
    return solve * real_dtype().itemsize, derivative * real_dtype().itemsize


def require_memory(needed: float, orbitals: int, purpose: str, remedy: str) -> None:
    available = _device_memory()
    if available is not None and needed > available:
        raise MemoryError(
            f"{orbitals} orbitals need about {needed / 2**30:.1f} GiB {purpose}, but the "
            f"device has {available / 2**30:.1f} GiB. {remedy}"
        )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def checked_if_differentiated(check: Callable[[], None], tree: Any) -> Any:
    """The tree as it is. `check` runs only if JAX differentiates through it."""
    return tree


@checked_if_differentiated.defjvp
def _check_now(check: Callable[[], None], primals: Any, tangents: Any) -> Any:
    check()
    return primals[0], tangents[0]


def _device_memory() -> int | None:
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        limit: int | None = (device.memory_stats() or {}).get("bytes_limit")
        return limit
    limits = []
    with suppress(AttributeError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min(limits, default=None)
