"""a + a² + ... = (1 - a)⁻¹ a, for stacks of matrices in the last two axes."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from irjax._arrays import matmul
from irjax.linalg.stacks import for_each_matrix, solve

# On a CPU, matrix products run at several times the rate of LAPACK's solver, to this size.
_SMALLEST_SPLIT, _MAX_SPLITS = 96, 3


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def geometric_series(a: jax.Array, negative_definite: bool) -> jax.Array:
    """It keeps its relative accuracy where a is small, which (1 - a)⁻¹ - 1 would not.

    A Hermitian, negative definite a needs no pivoting, and is solved faster.
    """
    on_cpu = partial(_by_blocks, splits=_MAX_SPLITS * negative_definite)
    return for_each_matrix(partial(_by_blocks, splits=0), a, on_cpu)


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
    return jnp.block(
        [[first + matmul(across, coupling.conj().mT), across], [across.conj().mT, second]]
    )
