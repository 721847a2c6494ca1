"""The self-consistent GW approximation on a lattice."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from irjax._arrays import Scalar
from irjax.lattice.approximation import Approximation, Susceptibilities, reciprocal
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.result import Result
from irjax.lattice.self_consistency import solve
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
    device_mesh: Mesh | None = None,
) -> Result:
    """Solve GW, with v(q) = U + V(q). The arguments are those of `flex`.

    χ_c = χ₀/(1 + 2vχ₀),  W = v - 2v²χ_c
    Σ(r, τ) = -W(r, τ) G(r, τ)
    """
    options = tol, max_iterations, mixing, mixing_depth, callback
    return solve(GW, model, bases, start, device_mesh, *options)


def _instability(model: Hubbard, chi0: jax.Array) -> jax.Array:
    """A charge-density wave, where v(q) is attractive."""
    return jnp.maximum((-2 * model._v_q * chi0).max(), 0)


def _susceptibilities(model: Hubbard, chi0: jax.Array, scale: Scalar) -> Susceptibilities:
    return Susceptibilities(chi0, chi0, chi0 * reciprocal(1 + 2 * scale * model._v_q * chi0))


def _interaction(model: Hubbard, chi: Susceptibilities) -> jax.Array:
    """v - W."""
    return 2 * model._v_q**2 * chi.charge


def _pairing(model: Hubbard, chi: Susceptibilities, channel: str) -> jax.Array:
    return -_interaction(model, chi)


GW = Approximation("gw", _instability, _susceptibilities, _interaction, _pairing)
