"""The self-consistent GW approximation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import einsum, matmul
from irjax.linalg.stacks import inverse
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.pairs import Pairs
from irjax.molecule.result import Result
from irjax.molecule.self_consistency import Approximation, solve
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.sampling.half_axis import HalfAxis
from irjax.solve.iteration import Callback


def gw(
    system: Hamiltonian,
    bases: FiniteTempBasisSet,
    *,
    tol: float | None = None,
    max_iterations: int = 200,
    mixing: float = 0.7,
    mixing_depth: int = 8,
    callback: Callback | None = None,
) -> Result:
    """Solve GW for a closed shell, with μ set by the electron count.

        P_ijkl(τ) = 2 G_il(τ) G_jk(-τ)
        W̃(iν) = W - V = (1 - VP)⁻¹ VPV
        Σ̃_ij(τ) = -G_lk(τ) W̃_ilkj(τ)

    The result is differentiable in `system`, and in β through `bases.rescale`.

    Args:
        system: The Hamiltonian.
        bases: From `system.choose_bases(beta)`.
        tol: Stop when no element of F or Σ̃(iν) changes by more than this. The
            default is 1e-9, or 1e-4 in single precision.
        max_iterations: The most evaluations of Σ̃, the search for μ included.
        mixing: The fraction of each change that is accepted. Lower it if the
            residual swings.
        mixing_depth: How many earlier steps Anderson mixing uses.
        callback: Called on the host as each iteration ends, with one object that has
            the attributes `iteration`, `residual` and `energy`.
    """
    return solve(_GW, system, bases, tol, max_iterations, mixing, mixing_depth, callback)


def self_energy(v: jax.Array, mesh: HalfAxis) -> Callable[[jax.Array], jax.Array]:
    """The map from G(τ) to Σ̃(τ)."""
    pairs = Pairs(len(v))
    v = pairs.pack(v)
    identity = jnp.eye(len(v), dtype=v.dtype)

    # Checkpoints keep derivatives from storing the n⁴ intermediates of every time.
    polarisation = jax.vmap(jax.checkpoint(pairs.product))

    @jax.checkpoint
    def convolve(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
        g, w = pair
        return -einsum("lk,ilkj->ij", g, pairs.unpack(w))

    def sigma(g: jax.Array) -> jax.Array:
        p_tau = 2 * polarisation(g, mesh.tau.reflect(g))
        # Over unordered pairs P(τ) = P(β - τ), so P(iν) is real.
        vp = matmul(v, mesh.boson_to_wn(p_tau).real)
        w_iw = matmul(inverse(identity - vp), matmul(vp, v))
        return lax.map(convolve, (g, mesh.boson_to_tau(w_iw)))

    return sigma


_GW = Approximation(
    self_energy, workspace=lambda orbitals, times: (20 + times // 2) * orbitals**4
)
