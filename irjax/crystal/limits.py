"""Refuse a calculation that cannot fit in memory, before it starts."""

from typing import NamedTuple

from irjax._arrays import real_dtype
from irjax._devices import ONE_DEVICE, Devices
from irjax._memory import require_memory
from irjax.crystal.factors import OnDisk
from irjax.crystal.hamiltonian import Hamiltonian, electrons_by_spin
from irjax.solve.gmres import KRYLOV_VECTORS


class Sizes(NamedTuple):
    points: int
    orbitals: int
    channels: int
    spins: int
    times: int
    factor_sets: int  # that are in memory

    @property
    def pair(self) -> int:
        """The complex numbers in one L(k, p)."""
        return self.channels * self.orbitals**2


def sizes_of(system: Hamiltonian, times: int) -> Sizes:
    points, _, channels, orbitals, _ = system.v.shape
    held = [x for x in (system.v, system.v_static) if not isinstance(x, OnDisk | None)]
    spins = len(electrons_by_spin(system))
    return Sizes(points, orbitals, channels, spins, times, len(held))


def estimate(
    method: str,
    sizes: Sizes,
    mixing_depth: int = 8,
    devices: int = 1,
    gradient: bool = False,
) -> float:
    """The bytes of the arrays of a solve, or of its derivative, on one device."""
    points, n, channels, spins, times, factor_sets = sizes
    sigma = points * spins * times * n**2 / 2  # at the positive frequencies
    history = (
        max(2 * mixing_depth, KRYLOV_VECTORS) + 30 if gradient else 2 * mixing_depth + 16
    )
    workspace = 4 * points * sizes.pair + 12 * sigma
    if method == "gw":
        workspace += 4 * times * channels**2
    elif method == "gf2":
        workspace += 8 * spins * n**4
    factors = factor_sets * points**2 * sizes.pair
    numbers = history * sigma / devices + (1 + 3 * gradient) * (workspace + factors)
    return 2 * real_dtype().itemsize * numbers


def operations(method: str, sizes: Sizes, group: int, transfers: int) -> float:
    """Roughly, the arithmetic of one Σ̃, with a group of this order in space."""
    points, n, channels, spins, times, _ = sizes
    if method == "gf2":
        return points**3 / min(group, points) * spins**2 * times * 28 * n**5
    pair = 4 * channels * sizes.pair + 16 * spins * sizes.pair * n
    pairs = points * (transfers + 1.5 * points / min(group, points))
    return times / 2 * (pairs * pair + 11 * transfers * channels**3)


def require_room(
    method: str,
    sizes: Sizes,
    mixing_depth: int = 8,
    devices: Devices = ONE_DEVICE,
    gradient: bool = False,
) -> None:
    remedy = "Use a coarser mesh, a smaller basis set, more devices, or a larger eps."
    if sizes.factor_sets:
        remedy = f"Keep the factors on disk, with from_pyscf(..., file=...). Or: {remedy}"
    require_memory(
        estimate(method, sizes, mixing_depth, devices.count, gradient),
        f"{sizes.orbitals} orbitals at {sizes.points} momenta",
        f"for {'a derivative of ' * gradient}{method.upper()}",
        remedy,
        devices,
    )
