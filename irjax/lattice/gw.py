"""The self-consistent GW approximation on a lattice."""

import os

import jax
from jax.sharding import Mesh

from irjax.lattice.approximation import Approximation, Susceptibilities, closed_rings
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.result import Result
from irjax.lattice.self_consistency import solve_with
from irjax.linalg.special import reciprocal
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.solve.iteration import Callback


def gw(
    model: Hubbard,
    bases: FiniteTempBasisSet,
    *,
    start: Result | None = None,
    tol: float | None = None,
    max_iterations: int = 200,
    mixing: float = 0.7,
    mixing_depth: int = 8,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device_mesh: Mesh | None = None,
) -> Result:
    """Solve GW, with v(q) = U + V(q). The arguments are those of `flex`.

    χ_c = χ₀/(1 + 2vχ₀),  W = v - 2v²χ_c
    Σ(r, τ) = -W(r, τ) G(r, τ)
    """
    options = tol, max_iterations, mixing, mixing_depth, callback, checkpoint, device_mesh
    return solve_with(GW, model, bases, start, *options)


def _instability(v: jax.Array, chi0: jax.Array) -> jax.Array:
    """A charge-density wave, where v(q) is attractive."""
    return (-2 * v * chi0).max(initial=0)


def _susceptibilities(v: jax.Array, chi0: jax.Array) -> Susceptibilities:
    return Susceptibilities(chi0, chi0, chi0 * reciprocal(1 + 2 * v * chi0))


def _interaction(v: jax.Array, chi: Susceptibilities) -> jax.Array:
    """v - W."""
    return 2 * v**2 * chi.charge


def _pairing(v: jax.Array, chi: Susceptibilities, channel: str) -> jax.Array:
    return -_interaction(v, chi)


def _rings(v: jax.Array, chi0: jax.Array) -> jax.Array:
    return closed_rings(-2 * v * chi0) / 2


GW = Approximation("gw", _instability, _susceptibilities, _interaction, _pairing, _rings)
