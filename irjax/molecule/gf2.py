"""Self-consistent second-order perturbation theory."""

from collections.abc import Callable

import jax
from jax import lax

from irjax._arrays import einsum, matmul
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.result import Result
from irjax.molecule.self_consistency import Approximation, solve
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.sampling.half_axis import HalfAxis
from irjax.solve.iteration import Callback


def gf2(
    system: Hamiltonian,
    bases: FiniteTempBasisSet,
    *,
    tol: float | None = None,
    max_iterations: int = 200,
    mixing: float = 0.7,
    mixing_depth: int = 8,
    callback: Callback | None = None,
) -> Result:
    """Solve GF2 for a closed shell. The arguments are those of `gw`.

    Σ̃_ij(τ) = -G_kl(τ) G_qm(τ) G_np(-τ) V_ikpq (2 V_ljmn - V_mjln)
    """
    return solve(_GF2, system, bases, tol, max_iterations, mixing, mixing_depth, callback)


def self_energy(v: jax.Array, mesh: HalfAxis) -> Callable[[jax.Array], jax.Array]:
    """The map from G(τ) to Σ̃(τ)."""
    n = len(v)
    v_ikqp = einsum("ikpq->ikqp", v)
    antisymmetrised = 2 * einsum("ljmn->lmnj", v) - einsum("mjln->lmnj", v)

    def attach(g: jax.Array, x: jax.Array) -> jax.Array:
        """y_d'abc = G_d'd x_abcd: one matrix product, with no transposition in memory."""
        return matmul(g, x.reshape(-1, n).T)

    def at_one_time(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
        g, g_reflected = pair
        x_lmni = attach(g, attach(g, attach(g_reflected, v_ikqp)))
        return -matmul(x_lmni.reshape(-1, n).T, antisymmetrised.reshape(-1, n))

    def sigma(g: jax.Array) -> jax.Array:
        # One time after another, also in reverse mode, so only n⁴ numbers are alive.
        return lax.map(jax.checkpoint(at_one_time), (g, mesh.tau.reflect(g)))

    return sigma


_GF2 = Approximation(self_energy, workspace=lambda orbitals, times: 18 * orbitals**4)
