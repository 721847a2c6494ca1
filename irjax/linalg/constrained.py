"""Least squares with exact constraints, and the covariance of its solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import matmul, rounding_of
from irjax.linalg.stacks import inverse


class Solution(NamedTuple):
    x: jax.Array
    spread: jax.Array  # the covariance is spread spreadᴴ, if b has unit variances
    cond: jax.Array  # of the problem that the constraints leave
    independent: jax.Array  # whether the constraints are


def constrained_lstsq(a: jax.Array, b: jax.Array, c: jax.Array, d: jax.Array) -> Solution:
    """Minimise |a x - b| subject to c x = d, for each column of b and d.

    Factorisations are used only to change coordinates, and are held fixed. What is left
    are matrices near the identity, whose inverses differentiate to any order.
    """
    scale = 1 / _norms(a, axis=0)
    a, c = a * scale, c * scale
    x, free = (
        jnp.zeros((a.shape[1], b.shape[1]), b.dtype),
        jnp.eye(a.shape[1], dtype=a.dtype),
    )
    independent = jnp.array(True)
    if len(c):
        # x = fixed d + free z obeys the constraints for every z.
        norms = _norms(c, axis=1)[:, None]
        c, d = c / norms, d / norms
        u, s, vh = jnp.linalg.svd(lax.stop_gradient(c))
        independent = s[-1] > 1e3 * rounding_of(s) * s[0]
        fixed, free = jnp.split(_adjoint(vh), [len(c)], axis=1)
        fixed = matmul(fixed / s, _adjoint(u))
        fixed = matmul(fixed, inverse(matmul(c, fixed)))
        x, free = matmul(fixed, d), free - matmul(fixed, matmul(c, free))

    _, s, vh = jnp.linalg.svd(
        jnp.linalg.qr(lax.stop_gradient(matmul(a, free)), mode="r"), full_matrices=False
    )
    free = matmul(free, _adjoint(vh) / s)
    q = matmul(a, free)
    root = jnp.linalg.cholesky(inverse(matmul(_adjoint(q), q)))
    spread = matmul(free, root)
    x = x + matmul(spread, matmul(_adjoint(root), matmul(_adjoint(q), b - matmul(a, x))))
    return Solution(scale[:, None] * x, scale[:, None] * spread, s[0] / s[-1], independent)


def _norms(a: jax.Array, axis: int) -> jax.Array:
    largest = jnp.abs(lax.stop_gradient(a)).max(axis=axis)
    return jnp.where(largest > 0, largest, 1)


def _adjoint(a: jax.Array) -> jax.Array:
    return a.conj().T
