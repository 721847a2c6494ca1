"""Quasiparticles: the poles of G, which are minus the energies to remove an electron."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from irjax._arrays import as_inexact, freeze, is_traced, working_rounding
from irjax._checks import positive_scalar
from irjax.continuation.levels import Levels, levels_of
from irjax.linalg import host
from irjax.linalg.host import stop_gradient, xp
from irjax.linalg.stacks import eigh, hermitian, inverse
from irjax.molecule.orbitals import operator_in
from irjax.molecule.result import Result, require_result
from irjax.sampling.half_axis import HalfAxis, half_axis
from irjax.solve.at_zero import first_order_only

_DEGENERATE = 1e-6  # of the energy


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Quasiparticles:
    """One level for each orbital, as [level] or [spin, level], in ascending order.

    Attributes:
        ionisation_energy: Minus the highest filled level, of either spin.
        electron_affinity: Minus the lowest empty one; negative if no electron is bound.
        energies: The pole with the most weight in each orbital.
        weights: Their residues Z.
        uncertainties: A rough estimate of each energy's error. It grows far from the gap.
        filled: Whether each is.
    """

    ionisation_energy: jax.Array
    electron_affinity: jax.Array
    energies: jax.Array
    weights: jax.Array
    uncertainties: jax.Array
    filled: jax.Array
    _poles: jax.Array  # [spin, orbital, pole]
    _residues: jax.Array

    def spectral_function(self, omega: Any, broadening: Any) -> jax.Array:
        """-Im Tr G(ω + i broadening)/π, summed over spin, with the satellites."""
        z = as_inexact(omega, "omega") + 1j * positive_scalar(broadening, "broadening")
        return host.run(_lorentzians, z, self._poles, self._residues)

    def __repr__(self) -> str:
        return (
            f"Quasiparticles(ionisation_energy={self.ionisation_energy}, "
            f"electron_affinity={self.electron_affinity})"
        )


def quasiparticles(result: Result) -> Quasiparticles:
    """Those of a result, in its unit of energy. They have first derivatives."""
    require_result(result)
    if result.energy.ndim:
        raise ValueError("This is a batch of results. Use jax.vmap(quasiparticles).")
    if not is_traced(result.converged) and not result.converged:
        warnings.warn(
            "The result has not converged, so neither have its quasiparticles.",
            RuntimeWarning,
            stacklevel=2,
        )
    found = host.run(
        _of_green, half_axis(result.basis), result.g_iw, result.mu, unrounded=True
    )
    return trimmed(found)


def trimmed(found: Quasiparticles) -> Quasiparticles:
    """Frozen and dropped orbitals come last, as NaN. Only known values can lose them."""
    energies = stop_gradient(found.energies) if is_traced(found.energies) else found.energies
    if not is_traced(energies) and np.isfinite(energies).any():
        count = int(np.isfinite(energies).sum(axis=-1).max())
        names = "energies", "weights", "uncertainties", "filled"
        found = replace(found, **{name: getattr(found, name)[..., :count] for name in names})
    return found if is_traced(found) else freeze(found)


def from_levels(levels: Levels, mu: Any, filled: Any, exists: Any) -> Quasiparticles:
    """The levels are [spin, orbital], and measured from mu[spin]."""
    energies = levels.energies + mu[:, None]
    order = xp.argsort(xp.where(exists, energies, xp.inf), axis=-1)

    def listed(x: Any, absent: Any = np.nan) -> Any:
        x = xp.take_along_axis(xp.where(exists, x, absent), order, -1)
        return x[0] if len(x) == 1 else x

    def edge(sign: int, chosen: Any) -> Any:
        """The mean of a degenerate level, so that its derivative keeps the symmetry."""
        x = xp.where(exists & chosen, sign * energies, -xp.inf)
        highest = stop_gradient(x.max())
        tied = exists & chosen & (x >= highest - _DEGENERATE * xp.abs(highest))
        return -xp.sum(xp.where(tied, energies, 0)) / tied.sum()

    return Quasiparticles(
        edge(1, filled),
        edge(-1, ~filled),
        listed(energies),
        listed(levels.weights),
        listed(levels.uncertainties),
        listed(filled, False),
        levels.poles + mu[:, None, None],
        levels.residues * exists[..., None] * (2 // len(mu)),
    )


@host.staged
def _of_green(axis: HalfAxis, g: jax.Array, mu: jax.Array) -> Quasiparticles:
    g, nu = host.widened(g.reshape(len(g), -1, *g.shape[-2:])), axis.fermions.frequencies
    g, identity = first_order_only(g), xp.eye(g.shape[-1], dtype=nu.dtype)

    # Ĝ tends to S⁻¹/iν. Its anti-Hermitian part alone sums to half of that weight.
    odd = hermitian(g / 1j)
    real, imaginary = (axis.fermions.matsubara_sum(1j * x) for x in (odd.real, odd.imag))
    metric = 2 * (real + 1j * imaginary)
    sizes, vectors = eigh(stop_gradient(metric))
    exists = sizes > working_rounding() ** 0.7 * sizes[:, -1:]
    frame = vectors * (exists / xp.where(exists, sizes, 1) ** 0.5)[:, None]
    frame = xp.matmul(
        frame, identity - operator_in(frame, metric - stop_gradient(metric)) / 2
    )
    # A stand-in for each absent orbital, at the far end of the spectrum.
    absent = ~exists[:, None] * identity / (1j * nu - 2 * nu[-1])[:, None, None, None]
    g = operator_in(frame, g) + absent

    # In the eigenvectors of F + Σ̃(iν₀), each orbital has little but its own pole.
    orbitals = eigh(hermitian(-inverse(stop_gradient(g[0]))))[1]
    exists = xp.sum(xp.abs(orbitals) ** 2 * exists[..., None], axis=1) > 0.5
    levels = levels_of(host.widened(nu), operator_in(orbitals, g))
    return from_levels(levels, mu.reshape(-1), levels.energies < 0, exists)


@host.staged
def _lorentzians(z: Any, poles: Any, residues: Any) -> Any:
    def add(row: Any, total: Any) -> Any:
        terms = residues.reshape(-1, size)[row] / (
            z[..., None] - poles.reshape(-1, size)[row]
        )
        return total - terms.imag.sum(axis=-1) / np.pi

    size = poles.shape[-1]
    return host.fori_loop(poles.size // size, add, xp.zeros_like(z.real * poles.max()))
