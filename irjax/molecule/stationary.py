"""The energy, with a derivative that needs no linear solve at low temperature.

The free energy is stationary in G. So its derivative is that of the Luttinger-Ward
functional at fixed G: the Hellmann-Feynman theorem. Where nothing is thermally excited,
the energy equals the free energy, and shares that derivative.
"""

from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import differentiable_if
from irjax.engine.electron_count import count_electrons, resolution
from irjax.engine.problem import Green, Problem
from irjax.molecule.approximation import Approximation
from irjax.molecule.model import Model
from irjax.molecule.result import total_of


def total_energy(
    approximation: Approximation,
    problem: Problem,
    g: Green,
    galitskii_migdal: jax.Array,
    converged: jax.Array,
) -> jax.Array:
    """The value is `galitskii_migdal` in any case."""
    frozen, frozen_g = lax.stop_gradient((problem, g))
    cold = (count_electrons(frozen, frozen_g.iw).carriers < resolution(frozen) ** 2).all()
    # An attraction can give W a soft mode, whose entropy the carriers do not show.
    cold &= cast(Model, frozen.model).v.is_repulsive()
    stationary = _stationary(approximation, galitskii_migdal, problem, g)
    return jnp.where(cold, differentiable_if(converged, stationary), galitskii_migdal)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(
    _: Approximation, energy: jax.Array, problem: Problem, g: Green
) -> jax.Array:
    return energy


@_stationary.defjvp
def _stationary_jvp(approximation: Approximation, primals: Any, tangents: Any) -> Any:
    # G keeps its own derivative here, which gives the second derivatives of the energy.
    (_, problem, g), change = primals, tangents[1].model
    model = problem.model
    slope = jax.jvp(lambda m: total_of(m.energy_parts(g.rho, 0.0)), (model,), (change,))[1]
    slope += jax.jvp(lambda v: approximation.phi(problem, v, g.iw), (model.v,), (change.v,))[
        1
    ]
    return _stationary(approximation, *primals), slope
