"""Self-consistent second-order perturbation theory."""

import itertools
import os
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from irjax._arrays import einsum, matmul
from irjax.molecule.approximation import Approximation, Sizes
from irjax.molecule.dyson import dynamic_energy
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.interaction import Interaction
from irjax.molecule.pairs import over_time_pairs, unpair_times
from irjax.molecule.result import Result
from irjax.molecule.self_consistency import solve
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.sampling.half_axis import HalfAxis
from irjax.solve.iteration import Callback


def gf2(
    model: Hamiltonian,
    bases: FiniteTempBasisSet,
    *,
    mu: Any = None,
    tol: float | None = None,
    max_iterations: int = 200,
    mixing: float = 0.7,
    mixing_depth: int = 8,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device_mesh: Mesh | None = None,
) -> Result:
    """Solve GF2. The arguments are those of `gw`.

    Σ̃^σ_ij(τ) = -Σ_σ' G^σ_kl(τ) G^σ'_qm(τ) G^σ'_np(-τ) V_ikpq (V_ljmn - δ_σσ' V_mjln)
    """
    options = tol, max_iterations, mixing, mixing_depth, callback, checkpoint, device_mesh
    return solve(GF2, model, bases, mu, *options)


def self_energy(interaction: Interaction, mesh: HalfAxis, g: jax.Array) -> jax.Array:
    """Σ̃(τ) from G(τ), both as [τ, σ, i, j]."""
    spins, n = g.shape[1:3]
    orbital_sets = len(interaction.a)
    blocks = itertools.product(range(orbital_sets), repeat=2)
    integrals = {block: interaction.four_index(*block) for block in blocks}
    vertices = {}
    for s, t in itertools.product(range(spins), repeat=2):
        v = integrals[s % orbital_sets, t % orbital_sets]
        w_lmnj = (2 // spins) * einsum("ljmn->lmnj", v)
        if s == t:
            w_lmnj -= einsum("mjln->lmnj", v)
        vertices[s, t] = v, w_lmnj.reshape(-1, n), w_lmnj.swapaxes(1, 2).reshape(-1, n)

    def attach(g: jax.Array, x: jax.Array) -> jax.Array:
        """y_d'abc = G_d'd x_abcd: one matrix product, with no transposition in memory."""
        return matmul(g, x.reshape(-1, n).T).reshape(-1, n)

    def at_two_times(vertices: Any, pair: jax.Array) -> jax.Array:
        # G(-τ) = -G(β - τ). The times τ and β - τ share the bubble, with m and n exchanged.
        early, late = pair
        sigma = jnp.zeros_like(pair)
        for (s, t), (v, w_lmnj, w_lnmj) in vertices.items():
            bubble_mnik = attach(early[t], attach(late[t], v))
            sigma = sigma.at[0, s].add(matmul(attach(early[s], bubble_mnik).T, w_lmnj))
            sigma = sigma.at[1, s].add(matmul(attach(late[s], bubble_mnik).T, w_lnmj))
        return sigma

    sigma = over_time_pairs(at_two_times, mesh.devices, vertices, g)
    return mesh.devices.by_columns(partial(unpair_times, times=len(g)), sigma)


def functional_change(
    v: Interaction, dv: Interaction, mesh: HalfAxis, g_iw: jax.Array
) -> jax.Array:
    """Of Φ̃ = ¼ Σ_σ T Σ_n Tr[Σ̃ G]."""
    g = mesh.devices.by_columns(mesh.fermion_to_tau, g_iw)
    _, change = jax.jvp(lambda v: self_energy(v, mesh, g), (v,), (dv,))
    return (
        dynamic_energy(mesh, mesh.devices.by_columns(mesh.fermion_to_wn, change), g_iw) / 2
    )


def _workspace(sizes: Sizes) -> tuple[float, float]:
    numbers = (8 if sizes.spins == 1 else 15 * sizes.integral_spins) * sizes.orbitals**4
    return numbers, 2.5 * numbers


GF2 = Approximation("gf2", self_energy, functional_change, _workspace)
