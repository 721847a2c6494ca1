"""Which k-points the symmetry of a model makes equivalent.

Near an instability, equivalent peaks of χ₀ compete, and a difference between them can grow a
hundredfold in each iteration. So the loop reads G at one point of each set.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from irjax._arrays import rounding_of
from irjax.lattice.hubbard import Hubbard

_LARGEST_GROUP, _PROBES = 48, 16


def representatives(model: Hubbard) -> jax.Array:
    """For each flat index of the mesh, the first that is equivalent to it."""
    mesh = model.mesh
    functions = [x.ravel() for x in (model.dispersion, model.v) if x is not None]
    operations, points = jnp.asarray(_candidates(mesh)), jnp.arange(functions[0].size)

    def is_symmetry(operation: jax.Array, k: Any) -> jax.Array:
        changes = (jnp.abs(f[_mapped(operation, k, mesh)] - f[k]).max() for f in functions)
        limits = (64 * rounding_of(f) * jnp.abs(f).max() for f in functions)
        return jnp.all(jnp.array(list(changes)) <= jnp.array(list(limits)))

    # A few points rule out nearly all candidates, of which 3D has thousands.
    probes = np.random.default_rng(0).integers(len(points), size=_PROBES)
    likely = jax.vmap(is_symmetry, (0, None))(operations, probes)
    (chosen,) = jnp.nonzero(likely, size=_LARGEST_GROUP)

    def include(i: jax.Array, first: jax.Array) -> jax.Array:
        operation = operations[chosen[i]]
        images = jnp.minimum(first, _mapped(operation, points, mesh))
        return jnp.where(is_symmetry(operation, points), images, first)

    first = lax.fori_loop(0, jnp.minimum(likely.sum(), _LARGEST_GROUP), include, points)
    return first.astype(jnp.int32)


def _mapped(operation: jax.Array, k: jax.Array, mesh: tuple[int, ...]) -> jax.Array:
    indices = jnp.unravel_index(k, mesh)
    images = [sum(m * j for m, j in zip(row, indices, strict=True)) for row in operation]
    return jnp.ravel_multi_index(images, mesh, mode="wrap")


@functools.lru_cache(maxsize=8)
def _candidates(mesh: tuple[int, ...]) -> Any:
    """The matrices of -1, 0 and 1 that map the mesh on itself, for its indices."""
    dimension, sides = len(mesh), np.array(mesh)
    entries = np.array(list(itertools.product((0, 1, -1), repeat=dimension**2)))
    matrices = entries.reshape(-1, dimension, dimension)
    # A rotation or a mirror of a lattice has an order that divides 12.
    periodic = (np.linalg.matrix_power(matrices, 12) == np.eye(dimension)).all(axis=(1, 2))
    scaled = matrices[periodic] * sides[:, None]
    return (scaled[~(scaled % sides).any(axis=(1, 2))] // sides).astype(np.int32)
