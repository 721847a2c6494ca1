"""Refuse a calculation that cannot fit in memory, before it starts."""

import os

import jax

from irjax._arrays import real_dtype
from irjax.molecule.hamiltonian import Hamiltonian


def require_memory(numbers: int, system: Hamiltonian) -> None:
    needed, available = numbers * real_dtype().itemsize, _device_memory()
    if available is not None and needed > available:
        raise MemoryError(
            f"{system.n_orbitals} orbitals need about {needed / 2**30:.1f} GiB with these "
            f"bases, but the device has {available / 2**30:.1f} GiB. Memory grows as the "
            "fourth power of the orbitals: use fewer, or bases with a larger eps."
        )


def _device_memory() -> int | None:
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        limit: int | None = (device.memory_stats() or {}).get("bytes_limit")
        return limit
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return None
