"""A susceptibility by orbitals or by spins, and a gap by bands."""

from typing import Annotated, Any

import jax
import numpy as np

from irjax._arrays import freeze, is_traced, nan_unless, rounding_of
from irjax.engine.spin import SPINOR
from irjax.kspace.mesh import inverted, matrices_on_mesh
from irjax.lattice.approximation import APPROXIMATIONS, Approximation
from irjax.lattice.electrons import static_levels
from irjax.lattice.gf2 import GF2
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.multi_orbital import MultiOrbital, spin_of
from irjax.lattice.orbital_diagrams import OrbitalDiagrams
from irjax.lattice.orbitals import orbital_diagrams
from irjax.lattice.result import (
    CHANNELS,
    GapResult,
    Result,
    as_orbitals,
    require_channel,
    require_one_result,
)
from irjax.lattice.spectra import finer_mesh
from irjax.linalg import host
from irjax.linalg.stacks import hermitian
from irjax.sampling.half_axis import HalfAxis, half_axis


def orbital_susceptibility(result: Result, channel: str = "spin") -> jax.Array:
    """χ_aa,bb(q, iΩ), as [frequency, *mesh, a, b]. Its sum is that in the result.

    `channel` is "spin", "charge" or "bare".
    """
    require_one_result(result)
    require_channel(channel)
    if spin_of(result.model) == SPINOR:
        raise ValueError(
            "This is for a model without spinors. With them, use spin_susceptibility."
        )
    if isinstance(result.model, Hubbard):
        return getattr(result, CHANNELS[channel])[..., None, None]
    return _resolved(OrbitalDiagrams.between_densities, channel, result)


def spin_susceptibility(result: Result) -> Annotated[jax.Array, "Ω *mesh 3 3"]:
    """χ^ij(q, iΩ) = ½⟨σ_i(q) σ_j(-q)⟩ of a cell, with the ladder of the result's method.

    A third of its trace is the result's `chi_spin_iw`. Without spinors it is isotropic.
    """
    require_one_result(result)
    if spin_of(result.model) != SPINOR:
        return result.chi_spin_iw[..., None, None] * np.eye(3, dtype=result.mu.dtype)
    return _resolved(OrbitalDiagrams.between_spins, "spin", result)


def _resolved(between: Any, channel: str, result: Result) -> jax.Array:
    method = APPROXIMATIONS.get(result.method, GF2).for_model(result.model)
    axis = half_axis(result.basis, result._devices)
    ladders = result._scale, result._distance
    return _susceptibility(between, channel, method, *as_orbitals(result), axis, *ladders)


def gap_in_bands(
    result: Result, gap: GapResult, mesh: Any = None
) -> tuple[jax.Array, jax.Array]:
    """The levels ξ_m(k) as [*mesh, m], and Δ_mn(k, iπT) as [*mesh, m, n].

    The bands are those of h + Σ_static + Re Σ̃(iπT) - μ. Δ_mn pairs m at k with n at -k, in
    the phase that is nearest to the time reverse of n at k. The overall phase makes
    Δ_mm as real as it can be. A gap with a `count` keeps its first axis. On a finer `mesh`,
    all is interpolated. There are no derivatives.
    """
    require_one_result(result)
    if is_traced(result, gap):
        raise TypeError("gap_in_bands needs concrete values. Call it outside jit and grad.")
    shape = result.g_iw.shape
    if not isinstance(gap, GapResult) or gap.gap_iw.shape[gap.eigenvalue.ndim :] != shape:
        raise ValueError("gap must be what linearised_gap gives for this result.")
    mesh = finer_mesh(result.model.mesh, mesh)
    levels = np.asarray(static_levels(result)) + np.asarray(result.sigma_iw)[0]
    delta = np.take(np.asarray(gap.gap_iw), 0, gap.eigenvalue.ndim)
    if not isinstance(result.model, MultiOrbital):
        levels, delta = levels[..., None, None], delta[..., None, None]
    with host.in_numpy():
        levels, delta = (matrices_on_mesh(x, mesh) for x in (hermitian(levels), delta))
    xi, u = np.linalg.eigh(levels)
    delta = u.conj().mT @ delta @ _partners(levels, u, spin_of(result.model) == SPINOR)
    squares = (np.diagonal(delta, 0, -2, -1) ** 2).sum(tuple(range(-len(mesh) - 1, 0)))
    phase = np.exp(-0.5j * np.angle(squares)).reshape(*squares.shape, *[1] * levels.ndim)
    found: Any = freeze((xi, phase * delta))
    return found


def _partners(h: Any, u: Any, has_spinors: bool) -> Any:
    """The conjugate states at -k. Time reversal gives them from u, even if degenerate."""
    flip: Any = np.eye(h.shape[-1])
    if has_spinors:
        flip = np.kron(np.eye(len(flip) // 2), [[0, 1], [-1, 0]])
    with host.in_numpy():
        reversed_h, partners = (inverted(x, 0, -2).conj() for x in (h, u))
    if (
        np.abs(reversed_h - flip @ h @ flip.T).max()
        <= rounding_of(h) ** 0.4 * np.abs(h).max()
    ):
        return flip.T @ u
    overlaps = np.sum(partners.conj() * (flip.T @ u), axis=-2, keepdims=True)
    return partners * np.exp(1j * np.angle(overlaps))


@jax.jit(static_argnums=(0, 1))
def _susceptibility(
    between: Any,
    channel: str,
    method: Approximation,
    model: MultiOrbital,
    g: jax.Array,
    axis: HalfAxis,
    scale: Any,
    distance: Any,
) -> jax.Array:
    diagrams = orbital_diagrams(model, axis)
    chi0, v = diagrams.bubble(diagrams.in_real_space(g)), diagrams.vertices.scaled(scale)
    chi = between(diagrams, method.susceptibility(channel), v, chi0)
    return jax.numpy.asarray(nan_unless((distance > 0) | (channel == "bare"), chi))
