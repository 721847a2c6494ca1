"""The energy, with a derivative that needs no linear solve at low temperature.

The free energy is stationary in G. So its derivative is that of the Luttinger-Ward
functional at fixed G: the Hellmann-Feynman theorem. Where nothing is thermally excited,
the energy equals the free energy, and shares that derivative.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import differentiable_if
from irjax.molecule.dyson import Green, energy_parts
from irjax.molecule.electron_count import count_electrons
from irjax.molecule.loop import Problem
from irjax.molecule.model import Model


def total_energy(
    problem: Problem, g: Green, galitskii_migdal: jax.Array, converged: jax.Array
) -> jax.Array:
    """The value is `galitskii_migdal` in any case."""
    frozen, frozen_g = lax.stop_gradient((problem, g))
    carriers = count_electrons(frozen.model, frozen.mesh, frozen_g).carriers
    # An attraction can give W a soft mode, whose entropy the carriers do not show.
    cold = (carriers < frozen.condition.resolution**2).all() & frozen.model.v.is_repulsive()
    stationary = differentiable_if(converged, _stationary(galitskii_migdal, problem, g))
    return jnp.where(cold, stationary, galitskii_migdal)


@jax.custom_jvp
def _stationary(energy: jax.Array, problem: Problem, g: Green) -> jax.Array:
    return energy


@_stationary.defjvp
def _stationary_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # G keeps its own derivative here, which gives the second derivatives of the energy.
    (_, problem, g), change = primals, tangents[1].model
    model, mesh = problem.model, problem.mesh

    def static(model: Model) -> jax.Array:
        return energy_parts(model, mesh, jnp.zeros_like(g.iw), g)._total()

    slope = jax.jvp(static, (model,), (change,))[1]
    slope += problem.approximation.functional_change(model.v, change.v, mesh, g.iw)
    return _stationary(*primals), slope
