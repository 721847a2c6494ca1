"""Self-consistent second-order perturbation theory."""

import os
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from irjax._arrays import einsum
from irjax.engine.problem import Problem
from irjax.molecule.approximation import Approximation, Sizes
from irjax.molecule.diagrams import Vertices, over_time_pairs
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.interaction import Interaction
from irjax.molecule.model import dynamic_energy
from irjax.molecule.result import Result
from irjax.molecule.self_consistency import solve_with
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

    Σ̃^σ_ij(τ) = -Σ_σ' V_iabc G^σ_ad(τ) G^σ'_ce(τ) G^σ'_fb(-τ) (V_djef - δ_σσ' V_ejdf)
    """
    options = tol, max_iterations, mixing, mixing_depth, callback, checkpoint, device_mesh
    return solve_with(GF2, model, bases, mu, *options)


def self_energy(v: Interaction, axis: HalfAxis, g: jax.Array) -> jax.Array:
    """Σ̃(τ) from G(τ). If the spins are equal, one stands for both in the direct term."""
    spins = range(g.shape[1])

    def vertices(s: int, t: int) -> Vertices:
        direct = v.four_index(s, t)
        exchanged = einsum("ejdf->djef", direct) if s == t else 0
        return Vertices.of(direct, 2 // len(spins) * direct - exchanged)

    def at(vertices: Any, g: jax.Array) -> jax.Array:
        terms = [[vertices[s][t].joined(g[:, s], g[:, t]) for t in spins] for s in spins]
        return -jnp.stack([sum(row) for row in terms], axis=1)

    return over_time_pairs(at, axis, [[vertices(s, t) for t in spins] for s in spins], g)


def functional_change(
    problem: Problem, v: Interaction, dv: Interaction, g_iw: jax.Array
) -> jax.Array:
    """Of Φ̃ = ¼ Σ_σ T Σ_n Tr[Σ̃ G]."""
    axis, g = problem.axis, problem.to_times(g_iw)
    _, change = jax.jvp(lambda v: self_energy(v, axis, g), (v,), (dv,))
    return dynamic_energy(axis, problem.to_frequencies(change), g_iw) / 2


def _workspace(sizes: Sizes) -> tuple[float, float]:
    numbers = (8 if sizes.spins == 1 else 15 * sizes.integral_spins) * sizes.orbitals**4
    return numbers, 2.5 * numbers


GF2 = Approximation("gf2", self_energy, functional_change, _workspace)
