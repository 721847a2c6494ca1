"""Pytrees as real vectors. Maps with `conj` or `.real` are only real-linear."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from irjax._devices import ONE_DEVICE, Devices


def to_real_vector(
    tree: Any, devices: Devices = ONE_DEVICE
) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
    """The vector, and the function that rebuilds a tree like this from one.

    Where each leaf is split over devices along its first axis, no number changes device.
    """
    leaves, structure = jax.tree.flatten(tree)
    parts = [(x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in leaves]
    vector, unravel = ravel_pytree(parts) if devices.mesh is None else _ravel(parts, devices)

    def rebuild(vector: jax.Array) -> Any:
        leaves = [lax.complex(*p) if len(p) == 2 else p[0] for p in unravel(vector)]
        return jax.tree.unflatten(structure, leaves)

    return vector, rebuild


def _ravel(parts: Any, devices: Devices) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
    padded = jax.tree.map(devices.padded, parts)
    blank = jax.tree.map(
        lambda x: np.zeros((len(x) // devices.count, *x.shape[1:]), x.dtype), padded
    )

    def unravel(vector: jax.Array) -> Any:
        whole = devices.on_each(lambda v: ravel_pytree(blank)[1](v), (0,), 0)(vector)
        return jax.tree.map(lambda x, like: devices.split(x[: len(like)], 0), whole, parts)

    return devices.on_each(lambda p: ravel_pytree(p)[0], (0,), 0)(padded), unravel
