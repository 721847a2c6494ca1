"""The built-in theories of one band: Σ̃(r, τ) = V(r, τ) G(r, τ), with V made from χ₀.

A ladder 1/(1 - S) diverges at S = 1, and a start often lies beyond that. So the distance
δ = 1 - S is an unknown of its own, and the ladders are summed with the interaction divided
by S + δ. That keeps every iterate on the physical side, and is exact at the solution. It
also takes the stiffness out of the map as δ → 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax

from irjax.engine.problem import Problem, Response, Theory
from irjax.lattice.band import Band, parts_of
from irjax.lattice.grid import Grid, Pair
from irjax.linalg.host import xp

# About dS/d(ln δ) near the instability, by which a larger Σ damps χ₀.
_FEEDBACK = 0.2


class Susceptibilities(NamedTuple):
    """Each is per spin, as [bosonic frequency, *mesh]."""

    bare: jax.Array
    spin: jax.Array
    charge: jax.Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class Approximation(Theory):
    """The first argument of each function is the bare interaction U + V(q)."""

    name: str
    # From χ₀(q, 0) to S; None if there is no ladder.
    instability: Callable[[jax.Array, jax.Array], jax.Array] | None
    susceptibilities: Callable[[jax.Array, jax.Array], Susceptibilities]
    # V(q, iΩ). None stands for U²χ₀, which is formed in (r, τ).
    interaction: Callable[[jax.Array, Susceptibilities], jax.Array] | None
    # The retarded part of the pairing interaction, for "singlet" or "triplet".
    pairing: Callable[[jax.Array, Susceptibilities, str], jax.Array]
    # From χ₀(q, iΩ) to the term of Φ̃ at that q and Ω, whose slope in χ₀ is -V.
    rings: Callable[[jax.Array, jax.Array], jax.Array]

    observables: ClassVar[tuple[str, ...]] = ("stoner",)

    def __call__(self, problem: Problem, g_iw: jax.Array, own: Any) -> Response:
        band, grid = parts_of(problem)
        g_rt = grid.fermion_to_rt(band.as_scalars(g_iw), band.symmetry)
        chi0 = grid.boson_to_kw(bubble(g_rt))
        if self.interaction is None:
            v_rt = band.v**2 * bubble(g_rt)
        else:
            v_rt = grid.boson_to_rt(self.interaction(band.v, self.ladders(band, chi0, own)))
        dynamic = band.as_matrices(dressed(grid, v_rt, g_rt))
        response = Response(dynamic, observed=(stoner_factor(band, chi0),))
        if own is None:
            return response
        distance = xp.exp(own)
        mismatch = self.distance(band.v, chi0) - distance
        own += xp.tanh(mismatch / (distance + _FEEDBACK))
        return response._replace(own=own, settled=xp.abs(mismatch) < distance / 10)

    def functional(self, problem: Problem, g_iw: jax.Array) -> jax.Array:
        band, grid = parts_of(problem)
        rings = self.rings(band.v, bare_susceptibility(grid, band.as_scalars(g_iw)))
        return problem.axis.bosons.matsubara_sum(band.summed(rings) / band.points)

    def distance(self, v: jax.Array, chi0: jax.Array) -> jax.Array:
        """1 - S."""
        assert self.instability is not None
        return 1 - self.instability(v, chi0[0].real)

    def ladders(self, band: Band, chi0: jax.Array, own: Any) -> Susceptibilities:
        """`own` is ln δ."""
        scale = 1 if own is None else 1 / (1 - self.distance(band.v, chi0) + xp.exp(own))
        return self.susceptibilities(scale * band.v, chi0)


def closed_rings(x: jax.Array) -> jax.Array:
    """ln(1 - x) + x, which begins at second order."""
    return xp.log1p(-x) + x


def bubble(g_rt: Pair) -> jax.Array:
    """χ₀(r, τ) = G(r, τ) G(-r, β - τ), at the late times."""
    return g_rt.late * g_rt.early.conj()


def bare_susceptibility(grid: Grid, g: jax.Array) -> jax.Array:
    """χ₀(q, iΩ) from Ĝ(k, iν)."""
    return grid.boson_to_kw(bubble(grid.fermion_to_rt(g)))


def dressed(grid: Grid, v_rt: jax.Array, g_rt: Pair) -> jax.Array:
    """Σ̃(k, iν) from Σ̃(r, τ) = V(r, τ) G(r, τ)."""
    return grid.fermion_to_kw(Pair(v_rt * g_rt.late, v_rt.conj() * g_rt.early))


def stoner_factor(band: Band, chi0: jax.Array) -> jax.Array:
    return xp.abs(band.hubbard.u) * chi0[0].real.max()
