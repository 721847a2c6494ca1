"""Stacks of small matrices, which lie in the last two axes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import lu_factor, lu_solve

from irjax._arrays import matmul, rounding_of, xp
from irjax._derivatives import derivative_by
from irjax.linalg import host
from irjax.linalg import small_matrices as small
from irjax.linalg.platform import by_platform
from irjax.linalg.special import norm

# OpenBLAS shares a triangular solve among threads from this many real numbers on. They
# then spin for 0.1 s, on cores that XLA needs. A few narrower solves avoid that for free.
_THREADED_SOLVE, _MAX_SLICES = 1024, 5
_SMALL = 12  # the size up to which a matrix is no work for a library
Factorise = Callable[[jax.Array], jax.Array]


def adjoint(x: Any) -> Any:
    return x.conj().mT


def hermitian(a: jax.Array) -> jax.Array:
    """The Hermitian part."""
    return (a + a.conj().mT) / 2


def rotated(x: Any, vectors: Any) -> Any:
    """V†XV."""
    return xp.matmul(adjoint(vectors), xp.matmul(x, vectors))


def symmetric(a: jax.Array) -> jax.Array:
    return (a + a.mT) / 2


def trace(a: jax.Array) -> jax.Array:
    return xp.trace(a, axis1=-2, axis2=-1)


def eigh(a: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The ascending levels, and the vectors as columns. Not finite for a not finite."""
    if a.shape[-1] == 1:
        return a[..., 0].real, xp.ones_like(a)
    if host.is_active():
        return _or_nan(np.linalg.eigh, a, (a[..., 0].real, a))
    # One at a time on a CPU, as in `for_each_matrix`.
    in_turn, stack = partial(lax.map, jnp.linalg.eigh), a.reshape(-1, *a.shape[-2:])
    levels, vectors = by_platform(stack, cpu=in_turn, accelerator=jnp.linalg.eigh)
    return levels.reshape(a.shape[:-1]), vectors.reshape(a.shape)


def inverse(a: jax.Array) -> jax.Array:
    """Each a⁻¹. Its derivatives are matrix products, with no further solves."""
    return _or_nan(np.linalg.inv, a, a) if host.is_active() else _inverse(a)


def leading_vector(
    a: jax.Array, trips: int, squarings: int, within: Any = None
) -> jax.Array:
    """Of the eigenvalue with the largest real part, for one matrix of norm up to one.

    It is the longest column of e^{ta}, where each squaring doubles t, since `eig` has no
    rule for accelerators. It lies in the range of the projector `within`, at any length.
    """
    identity = exponential = xp.eye(len(a), dtype=a.dtype) if within is None else within
    for order in (4, 3, 2, 1):
        exponential = identity + xp.matmul(a, exponential) / (2 * order)

    def raised(_: Any, matrix: jax.Array) -> jax.Array:
        matrix = matrix / xp.abs(matrix).max()
        for _ in range(squarings):
            matrix = xp.matmul(matrix, matrix)
        return matrix

    projector = host.fori_loop(trips, raised, exponential)
    return projector[:, xp.argmax(norm(projector, axis=0))]


def inverse_without_pivots(a: jax.Array) -> jax.Array:
    """For complex matrices with a definite anti-Hermitian part, such as Ĝ⁻¹."""
    if host.is_active() or not 2 < a.shape[-1] <= _SMALL:
        return inverse(a)
    return _small_inverse(a)


@derivative_by(lambda x, _, changes: -small_product(x, small_product(changes[0], x)))
def _small_inverse(a: jax.Array) -> jax.Array:
    return small.stack_first(small.inverse(small.stack_last(a))).reshape(a.shape)


def small_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """ab. XLA would call a library for each pair of tiny complex matrices."""
    if host.is_active() or a.shape[-1] > _SMALL:
        return xp.matmul(a, b)
    return jnp.asarray(sum(a[..., j, None] * b[..., j, None, :] for j in range(a.shape[-1])))


def _or_nan(factorise: Callable[[Any], Any], a: Any, like: Any) -> Any:
    """NumPy raises where JAX gives NaN."""
    try:
        return factorise(a)
    except np.linalg.LinAlgError:
        return jax.tree.map(lambda x: x * np.nan, like)


@derivative_by(lambda x, _, changes: -matmul(x, matmul(changes[0], x)))
def _inverse(a: jax.Array) -> jax.Array:
    if a.shape[-1] == 1:
        return 1 / a
    if a.shape[-1] == 2:
        scale = jnp.abs(a).max(axis=(-2, -1), keepdims=True)  # against overflow
        a = a / scale
        adjugate = a[..., ::-1, ::-1].mT * np.array([[1, -1], [-1, 1]], a.dtype)
        determinant = (a[..., :1, :] * adjugate[..., :1].mT).sum(axis=-1, keepdims=True)
        return adjugate / (determinant * scale)
    return for_each_matrix(_invert, a)


def solve(a: jax.Array, b: jax.Array) -> jax.Array:
    """a⁻¹b, for use within `for_each_matrix`. b is square."""
    if host.is_active():
        return _or_nan(partial(np.linalg.solve, b=b), a, b)
    size = a.shape[-1]
    widest = (_THREADED_SOLVE - 1) // (size * (1 + jnp.iscomplexobj(a)))
    if a.ndim > 2 or not widest < size <= _MAX_SLICES * widest:
        return jnp.asarray(jnp.linalg.solve(a, b))
    slices = -(-size // widest)
    columns = jnp.pad(b, [(0, 0), (0, -size % slices)]).reshape(size, slices, -1)
    x = lax.map(partial(lu_solve, lu_factor(a)), columns.swapaxes(0, 1))
    return jnp.asarray(x.swapaxes(0, 1).reshape(size, -1)[:, :size])


def solve_each(a: jax.Array, b: jax.Array) -> jax.Array:
    """a⁻¹b for a stack of a, to which b broadcasts."""
    if host.is_active():
        return _or_nan(partial(np.linalg.solve, b=b), a, a[..., :1] * b[..., :1, :])
    return matmul(inverse(a), b)


def eigenvalues(a: jax.Array) -> jax.Array:
    """Of each complex matrix of a stack. They have no derivative, and no TPU has them."""
    if host.is_active():
        return _or_nan(np.linalg.eigvals, a, a[..., 0])
    in_turn = partial(lax.map, jnp.linalg.eigvals)
    return by_platform(lax.stop_gradient(a), cpu=in_turn, accelerator=jnp.linalg.eigvals)


def solve_positive(a: jax.Array, b: jax.Array) -> jax.Array:
    """a⁻¹b for one positive a. Directions that are lost to rounding are damped."""
    scale = xp.diagonal(a) ** -0.5
    damping = len(a) ** 0.5 * xp.finfo(a.dtype).eps * xp.eye(len(a), dtype=a.dtype)
    a = a * scale * scale[:, None] + damping
    if host.is_active():
        return scale * _or_nan(partial(np.linalg.solve, b=scale * b), a, b)
    return scale * lu_solve(lu_factor(a), scale * b)


def solve_gram(rows: jax.Array, diagonal: jax.Array, b: jax.Array) -> jax.Array:
    """(rows rowsᵀ + diag)⁻¹b, with twice the digits that forming this matrix would leave."""
    factor = xp.concatenate([rows.T, xp.diag(diagonal**0.5)])
    scale = xp.sum(factor**2, axis=0) ** -0.5
    inverted = inverse(xp.linalg.qr(factor * scale, mode="r"))
    return scale * xp.matmul(inverted, xp.matmul(scale * b, inverted))


def is_positive_definite(a: jax.Array) -> jax.Array:
    """Whether all of these Hermitian matrices are."""
    if host.is_active():
        return xp.asarray(xp.isfinite(_or_nan(np.linalg.cholesky, a, a)).all())
    return jnp.isfinite(for_each_matrix(jnp.linalg.cholesky, lax.stop_gradient(a))).all()


@jax.jit
def is_hermitian(a: jax.Array, scale: Any = 0.0) -> jax.Array:
    """To half the digits, which leaves room for matrices read from text.

    The rounding errors of numbers of size `scale` pass too: `a` may be their difference.
    """
    eps = rounding_of(a)
    return jnp.abs(a - a.conj().mT).max() <= eps**0.5 * jnp.abs(a).max() + 10 * eps * scale


def _invert(a: jax.Array) -> jax.Array:
    return solve(a, jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape))


def for_each_matrix(
    factorise: Factorise, a: jax.Array, on_cpu: Factorise | None = None
) -> jax.Array:
    # On a CPU, jaxlib spreads a batched LAPACK call over XLA's thread pool and waits for
    # it. Concurrent calls can then deadlock, so there the matrices go one at a time.
    one_by_one = jax.vmap(sequential_vmap(on_cpu or factorise))
    stack = a.reshape(-1, *a.shape[-2:])
    return by_platform(stack, cpu=one_by_one, accelerator=factorise).reshape(a.shape)
