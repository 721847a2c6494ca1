"""Two symmetries that halve the work: (i, j) with (j, i), and τ with β - τ."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from irjax._devices import Devices


def sum_over_orderings(x: jax.Array) -> jax.Array:
    """From x[spin, i, j, m] to [(spin, i ≥ j), m], adding x_ji to x_ij off the diagonal."""
    i, j = np.tril_indices(x.shape[1])
    once = np.where(i == j, 0.5, 1.0).astype(x.dtype)[:, None]
    return ((x[:, i, j] + x[:, j, i]) * once).reshape(-1, x.shape[-1])


def pack(x: jax.Array) -> jax.Array:
    """From a symmetric x[spin, i, j, m] to [(spin, i ≥ j), m]."""
    i, j = np.tril_indices(x.shape[1])
    return x[:, i, j].reshape(-1, x.shape[-1])


def unpack(x: jax.Array, orbitals: int) -> jax.Array:
    """The inverse of `pack`."""
    index = pair_index(orbitals)
    return x.reshape(-1, index.max() + 1, x.shape[-1])[:, index]


def pair_index(orbitals: int) -> np.ndarray:
    """Where (i, j) lies among the packed pairs."""
    i, j = np.tril_indices(orbitals)
    index = np.empty((orbitals, orbitals), dtype=np.int32)
    index[i, j] = index[j, i] = np.arange(len(i))
    return index


def over_time_pairs(
    f: Callable[..., jax.Array],
    devices: Devices,
    shared: Any,
    g: jax.Array,
    *others: jax.Array,
) -> jax.Array:
    """f(shared, G at τ and β - τ, *others at τ), for each τ ≤ β/2.

    Each device takes its pairs one after another, also in reverse mode, so only the
    workspace of one is alive.
    """

    def in_turn(shared: Any, *stacks: jax.Array) -> jax.Array:
        return lax.map(jax.checkpoint(lambda rows: f(shared, *rows)), stacks)

    return devices.by_rows(in_turn, shared, devices.by_columns(_pair_times, g), *others)


def _pair_times(x: jax.Array) -> jax.Array:
    """From x[τ, ...] to [τ ≤ β/2, (τ, β - τ), ...]."""
    half = (len(x) + 1) // 2
    return jnp.stack([x[:half], x[::-1][:half]], axis=1)


def unpair_times(x: jax.Array, times: int) -> jax.Array:
    """The inverse of `_pair_times`."""
    return jnp.concatenate([x[:, 0], x[: times // 2, 1][::-1]])
