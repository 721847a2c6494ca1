"""The built-in theories of a molecule, as the engine takes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp

from irjax.engine.problem import Problem, Response, Theory
from irjax.molecule.interaction import Interaction
from irjax.molecule.model import Model
from irjax.molecule.workspace import Workspace
from irjax.sampling.half_axis import HalfAxis


@jax.tree_util.register_static
@dataclass(frozen=True)
class Approximation(Theory):
    name: str
    # From V and G(τ) to Σ̃(τ), in the precision of its arguments.
    self_energy: Callable[[Interaction, HalfAxis, jax.Array], jax.Array]
    # From V and Ĝ(iν) to the Luttinger-Ward functional Φ̃.
    phi: Callable[[Problem, Interaction, jax.Array], jax.Array]
    workspace: Workspace

    def __call__(self, problem: Problem, g_iw: jax.Array, own: Any) -> Response:
        v, g = cast(Model, problem.model).v, problem.to_times(g_iw)
        return Response(problem.to_frequencies(self.self_energy(v, problem.axis, g)))

    def functional(self, problem: Problem, g_iw: jax.Array) -> jax.Array:
        return self.phi(problem, cast(Model, problem.model).v, g_iw)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sketch(Theory):
    """Σ̃ to about seven digits: in single precision, on the times of a shorter basis."""

    approximation: Approximation
    axis: HalfAxis

    is_sketch: ClassVar[bool] = True

    def __call__(self, problem: Problem, g_iw: jax.Array, own: Any) -> Response:
        short = replace(problem, axis=self.axis)
        g = short.to_times(g_iw)
        v, rough = jax.tree.map(_in_single_precision, (cast(Model, problem.model).v, g))
        sigma = self.approximation.self_energy(v, self.axis, rough)
        return Response(short.to_frequencies(sigma.astype(g.dtype)))


def _in_single_precision(x: jax.Array) -> jax.Array:
    return x.astype(jnp.complex64 if jnp.iscomplexobj(x) else jnp.float32)
