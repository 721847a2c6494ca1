"""A retarded interaction that is given as a function of frequency."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from irjax._arrays import real_dtype

Function = Callable[[jax.Array], jax.Array]

# In meV, a factor of e apart.
_PROBES = np.exp(np.arange(-5.0, 19.0))


def as_pytree(function: Function) -> tuple[Function, tuple[int, ...]]:
    """With the traced arrays that it closes over as leaves, and the shape of its values.

    It is traced at once: what it reads may have changed by the time of a solve.
    """
    nu = np.zeros((), real_dtype())
    value = jax.eval_shape(lambda nu: function(nu), nu)
    if not isinstance(value, jax.ShapeDtypeStruct) or jnp.iscomplexobj(value):
        raise TypeError(f"kernel(nu) must return one real array, but returns {value}.")
    if not jax.tree_util.all_leaves([function]):
        return function, value.shape
    closed, captured = jax.closure_convert(lambda nu: function(nu), nu)
    return Partial(lambda captured, nu: closed(nu, *captured), captured), value.shape


def stretched(function: Function, factor: jax.Array) -> Function:
    return Partial(_at_scaled_frequency, function, factor)


def typical_energy(function: Function) -> jax.Array:
    """(2/π) ∫dν |K(iν)|/max|K|, which for one mode is its energy."""
    sizes = _sizes(function) + 1e-30 * (_PROBES == 1)
    return 2 / jnp.pi * jnp.sum(_PROBES * sizes) / sizes.max()


def highest_energy(function: Function) -> float:
    """Above the highest mode, ν²K(iν) levels off."""
    moments = _PROBES**2 * np.asarray(_sizes(function), np.float64)
    if not moments[-1] <= 1.1 * moments[-2]:
        raise ValueError(
            "kernel(nu) must be finite, and fall as 1/nu² at high frequency. Move its "
            "constant part to coulomb."
        )
    return float(_PROBES[np.argmax(moments >= 0.8 * moments[-1])])


def _at_scaled_frequency(function: Function, factor: jax.Array, nu: jax.Array) -> jax.Array:
    return function(nu / factor)


def _sizes(function: Function) -> jax.Array:
    return lax.map(lambda nu: jnp.abs(function(nu)).max(), jnp.asarray(_PROBES))
