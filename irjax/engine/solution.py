"""A solution that is read back from a result, and whose derivatives follow its model's.

The model and the result come as two arguments, so one may be differentiated without the
other. Whatever then needs the missing half must not pass for a derivative.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from irjax.engine.problem import SelfEnergy


class Solution(NamedTuple):
    sigma: SelfEnergy
    mu: jax.Array  # [σ]
    electrons: jax.Array  # [σ]: those of one spin in a cell
    energy: jax.Array  # as the solver gave it


@jax.custom_jvp
def following(solution: Solution, inputs: Any, fixed_mu: Any) -> Solution:
    """The solution for `inputs`: the model and β.

    If it was found outside the function that is differentiated, its response is NaN.
    """
    return solution


@partial(following.defjvp, symbolic_zeros=True)
def _following_jvp(primals: Any, tangents: Any) -> Any:
    (solution, _, fixed_mu), (response, change, _) = primals, tangents
    # One of μ and the count is an input, so only a change of that moves both.
    has_cause = _moving(change) or (_moving(response.mu) and _moving(response.electrons))
    if _moving(response.sigma) and not has_cause:
        raise ValueError(
            "The result is being differentiated, but the model is not. Give thermodynamics "
            "the same traced model as the solver."
        )
    is_left_behind = _moving(change) and not _moving(response.energy)
    response = jax.tree.map(_filled, response)
    if is_left_behind:
        total = sum(x.real.sum() for x in _moving(change))

        def spoilt(x: jax.Array, responds: Any = True) -> Any:
            return x + jnp.where(responds, jnp.nan, 0).astype(x.dtype) * total

        response = response._replace(
            sigma=jax.tree.map(spoilt, response.sigma),
            mu=spoilt(response.mu, jnp.logical_not(fixed_mu)),
            electrons=spoilt(response.electrons, fixed_mu),
        )
    return following(solution, *primals[1:]), response


def _moving(tangents: Any) -> list[jax.Array]:
    return [x for x in jax.tree.leaves(tangents) if not isinstance(x, SymbolicZero)]


def _filled(tangent: Any) -> jax.Array:
    is_zero = isinstance(tangent, SymbolicZero)
    return jnp.zeros(tangent.shape, tangent.dtype) if is_zero else jnp.asarray(tangent)
