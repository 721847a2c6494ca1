"""NumPy for concrete values and JAX for traced ones, where the work is light.

Compiling such work would take far longer than doing it.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from irjax._arrays import freeze, is_traced, matmul

State = TypeVar("State")


def module_for(*values: Any) -> ModuleType:
    return jnp if is_traced(values) else np


def as_result(values: Any) -> jax.Array:
    return jnp.asarray(values if is_traced(values) else freeze(values))


def product(a: Any, b: Any) -> Any:
    return matmul(a, b) if is_traced(a, b) else np.asarray(a) @ np.asarray(b)


def gather(values: Any, index: Any) -> Any:
    """values[index], with zeros where the index is -1."""
    xp = module_for(values)
    values = xp.asarray(values)
    return xp.concatenate([values, xp.zeros_like(values[:1])])[index % (len(values) + 1)]


def while_loop(
    unfinished: Callable[[State], Any], advance: Callable[[State], State], state: State
) -> State:
    if is_traced(state):
        return lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
    return state
