"""The terms of the energy of a cell, and a derivative of it that needs no linear solve.

The free energy is stationary in G. So its derivative is that of the Luttinger-Ward
functional at fixed G: the Hellmann-Feynman theorem. Where nothing is thermally excited,
the energy equals the free energy, and shares that derivative.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from irjax._arrays import differentiable_if
from irjax.engine.electron_count import count_electrons, resolution
from irjax.engine.problem import Green, Model, Problem, Theory
from irjax.linalg.host import xp
from irjax.sampling.half_axis import HalfAxis


def per_cell(model: Model, x: jax.Array) -> jax.Array:
    """x[..., σ, *k], summed over both spins and averaged over the mesh."""
    return over_spins(model.summed(x) / model.points)


def over_spins(x: jax.Array) -> jax.Array:
    """One spin may stand for both."""
    return 2 * x.mean(axis=-1)


def expectation(model: Model, operator: jax.Array, rho: jax.Array) -> jax.Array:
    return per_cell(model, xp.sum(operator * rho.mT, axis=(-2, -1)).real)


def hartree_fock_energy(model: Model, rho: jax.Array) -> jax.Array:
    return expectation(model, model.h + model.fock_matrix(rho), rho) / 2


def dynamic_energy(
    model: Model, axis: HalfAxis, dynamic: jax.Array, g_iw: jax.Array
) -> jax.Array:
    """½ Σ_σ T Σ_n Tr[Σ̃ G]."""
    traces = per_cell(model, xp.sum(dynamic * g_iw.mT, axis=(-2, -1)))
    return axis.fermions.matsubara_sum(traces) / 2


def functional(problem: Problem, theory: Theory, g: Green) -> jax.Array:
    """E_HF[ρ] + Φ̃[G]."""
    return hartree_fock_energy(problem.model, g.rho) + theory.functional(problem, g.iw)


def slope_at_fixed_g(problem: Problem, theory: Theory, g: Green, change: Model) -> jax.Array:
    """Of the functional. Leaves whose change is a symbolic zero cost nothing."""
    structure: Any
    leaves, structure = jax.tree.flatten(problem.model)
    moving = {
        index: x
        for index, x in enumerate(structure.flatten_up_to(change))
        if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
    }

    def at_fixed_g(moved: dict[int, jax.Array]) -> jax.Array:
        model = structure.unflatten(moved.get(i, x) for i, x in enumerate(leaves))
        return functional(replace(problem, model=model), theory, g)

    if not moving:
        return jnp.zeros((), g.mu.dtype)
    return jnp.asarray(jax.jvp(at_fixed_g, ({i: leaves[i] for i in moving},), (moving,))[1])


def with_cheap_derivative(
    energy: jax.Array,
    constant: jax.Array,
    problem: Problem,
    theory: Theory,
    g: Green,
    converged: jax.Array,
    repulsive: Any = True,
) -> jax.Array:
    """The value is `energy` in any case. It holds `constant`, which the functional lacks."""
    frozen, frozen_g = lax.stop_gradient((problem, g))
    cold = (count_electrons(frozen, frozen_g.iw).carriers < resolution(frozen) ** 2).all()
    stationary = _stationary(theory, energy, problem, g)
    stationary += constant - lax.stop_gradient(constant)
    # An attraction can give W a soft mode, whose entropy the carriers do not show.
    return jnp.where(cold & repulsive, differentiable_if(converged, stationary), energy)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(_: Theory, energy: jax.Array, problem: Problem, g: Green) -> jax.Array:
    return energy


@partial(_stationary.defjvp, symbolic_zeros=True)
def _stationary_jvp(theory: Theory, primals: Any, tangents: Any) -> Any:
    # G keeps its own derivative here, which gives the second derivatives of the energy.
    _, problem, g = primals
    slope = slope_at_fixed_g(problem, theory, g, tangents[1].model)
    return _stationary(theory, *primals), slope
