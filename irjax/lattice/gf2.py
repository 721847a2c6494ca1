"""Self-consistent second-order perturbation theory on a lattice."""

import os

import jax
from jax.sharding import Mesh

from irjax.lattice.approximation import Approximation, Susceptibilities
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.result import Result
from irjax.lattice.self_consistency import solve_with
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.solve.iteration import Callback


def gf2(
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
    """Solve GF2. The arguments are those of `flex`.

    Σ(r, τ) = U² G(r, τ)² G(-r, β - τ)
    """
    options = tol, max_iterations, mixing, mixing_depth, callback, checkpoint, device_mesh
    return solve_with(GF2, model, bases, start, *options)


def _susceptibilities(u: jax.Array, chi0: jax.Array) -> Susceptibilities:
    return Susceptibilities(chi0, chi0, chi0)


def _pairing(u: jax.Array, chi: Susceptibilities, channel: str) -> jax.Array:
    return (1 if channel == "singlet" else -1) * u**2 * chi.bare


def _rings(u: jax.Array, chi0: jax.Array) -> jax.Array:
    return -((u * chi0) ** 2) / 2


GF2 = Approximation("gf2", None, _susceptibilities, None, _pairing, _rings)
