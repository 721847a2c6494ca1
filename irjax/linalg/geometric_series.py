"""a + a² + ... = (1 - a)⁻¹ a, for stacks of matrices in the last two axes."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import matmul
from irjax.linalg.batches import map_in_pairs
from irjax.linalg.hermitian import as_real_matrix, packed, unpacked
from irjax.linalg.platform import by_platform
from irjax.linalg.stacks import for_each_matrix, solve

# On a CPU, matrix products run at several times the rate of LAPACK's solver, to this size.
_SMALLEST_SPLIT, _MAX_SPLITS = 96, 3
_CACHED = 7e5  # bytes of the matrices that are swept together


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def geometric_series(a: jax.Array, negative_definite: bool) -> jax.Array:
    """It keeps its relative accuracy where a is small, which (1 - a)⁻¹ - 1 would not.

    A Hermitian, negative definite a needs no pivoting, and is solved faster.
    """
    plain = partial(_by_blocks, splits=0)
    if negative_definite and jnp.iscomplexobj(a):
        return by_platform(a, cpu=_by_sweeps, accelerator=plain)
    on_cpu = partial(_by_blocks, splits=_MAX_SPLITS * negative_definite)
    return for_each_matrix(plain, a, on_cpu)


@geometric_series.defjvp
def _geometric_series_jvp(negative_definite: bool, primals: Any, tangents: Any) -> Any:
    (a,), (da,) = primals, tangents
    y = geometric_series(a, negative_definite)
    x = y + jnp.eye(a.shape[-1], dtype=a.dtype)
    return y, matmul(x, matmul(da, x))


def _by_blocks(a: jax.Array, splits: int) -> jax.Array:
    """Sum the paths within the first block, then those through the Schur complement."""
    size = a.shape[-1]
    if not splits or size < _SMALLEST_SPLIT:
        return solve(jnp.eye(size, dtype=a.dtype) - a, a)
    k = 16 * round(size / 32)
    first = _by_blocks(a[..., :k, :k], splits - 1)
    coupling = a[..., :k, k:] + matmul(first, a[..., :k, k:])
    second = _by_blocks(a[..., k:, k:] + matmul(a[..., k:, :k], coupling), splits - 1)
    across = coupling + matmul(coupling, second)
    return jnp.block([[first + matmul(across, coupling.mT), across], [across.mT, second]])


def _by_sweeps(a: jax.Array) -> jax.Array:
    """Kleene's method: let the paths pass through one more block of indices at a time.

    It is all real products. LAPACK's complex solver is slower, and leaves threads spinning.
    """
    size = a.shape[-1]
    width = min(size, 16 if size < 256 else 32)
    stack = packed(a).real.reshape(-1, size, size)
    batches = -(-len(stack) // max(1, int(_CACHED / stack[0].nbytes)))
    padded = jnp.pad(stack, [(0, -len(stack) % batches), *[(0, -size % width)] * 2])

    def through_block(index: Any, x: jax.Array) -> jax.Array:
        start, inside = index * width, jnp.arange(x.shape[-1]) // width == index
        pivot = unpacked(
            lax.dynamic_slice(x, (0 * start, start, start), (len(x), width, width))
        )
        within = -lax.fori_loop(0, width, _swept, unit - pivot)
        # With ones on the pivot, its rows and columns are replaced, and nothing cancels.
        columns, rows = (
            lax.dynamic_update_slice_in_dim(
                lax.dynamic_slice_in_dim(y, start, width, 2), unit + 0 * pivot.real, start, 1
            )
            for y in (x, x.mT)
        )
        # From these two halves of the packed columns, the product comes out packed.
        left = jnp.concatenate([columns, rows], axis=2)
        paths = matmul(left, matmul(as_real_matrix((0.5 - 0.5j) * within), left.mT))
        x = jnp.where(inside | inside[:, None], 0, x) + paths
        loops = packed((within[..., None] * pivot[:, None]).sum(axis=2)).real
        return lax.dynamic_update_slice(x, loops, (0 * start, start, start))

    unit = jnp.eye(width, dtype=stack.dtype)
    sweep = partial(lax.fori_loop, 0, padded.shape[-1] // width, through_block)
    x = map_in_pairs(sweep, padded.reshape(batches, -1, *padded.shape[1:]))
    return unpacked(x.reshape(padded.shape)[: len(stack), :size, :size]).reshape(a.shape)


def _swept(index: Any, a: jax.Array) -> jax.Array:
    """A step of Gauss and Jordan, for a positive a. All of them together give -a⁻¹."""
    row, here = lax.dynamic_slice_in_dim(a, index, 1, 1), jnp.arange(a.shape[-1]) == index
    scale = 1 / lax.dynamic_slice_in_dim(row, index, 1, 2).real
    row = jnp.where(here, -1, row)
    return jnp.where(here | here[:, None], 0, a) - row.conj().mT * (scale * row)
