"""Pytrees as real vectors. Maps with `conj` or `.real` are only real-linear."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree


def to_real_vector(tree: Any) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
    """The vector, and the function that rebuilds a tree like this from one."""
    leaves, structure = jax.tree.flatten(tree)
    parts = [(x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in leaves]
    vector, unravel = ravel_pytree(parts)

    def rebuild(vector: jax.Array) -> Any:
        leaves = [lax.complex(*p) if len(p) == 2 else p[0] for p in unravel(vector)]
        return jax.tree.unflatten(structure, leaves)

    return vector, rebuild
