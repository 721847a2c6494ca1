"""Derivatives of what has been solved already."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import differentiable_if, matmul
from irjax.linalg import host
from irjax.linalg.stacks import inverse


def root_at_zero(equations: Callable[[Any], Any], zero: Any) -> Any:
    """Zero, where the equations are known to hold, with its derivatives."""
    if host.is_active():
        return zero

    def solve_linear(linear: Callable[[Any], Any], b: Any) -> Any:
        return matmul(inverse(jax.jacfwd(linear)(zero)), b)

    return lax.custom_root(equations, zero, lambda _, x: x, solve_linear)


def first_order_only(tree: Any) -> Any:
    """For the input of what has only a first derivative. A second one is then NaN."""
    return tree if host.is_active() else jax.tree.map(_first_order, tree)


@jax.custom_jvp
def _first_order(x: Any) -> Any:
    return x


@_first_order.defjvp
def _first_order_jvp(primals: Any, tangents: Any) -> Any:
    (x,), (dx,) = primals, tangents
    frozen = differentiable_if(jnp.array(False), x)
    return _first_order(x), dx * (1 + 0 * frozen)
