"""The chemical potential of independent particles, exact even deep in a gap.

There N(μ) is flat to machine precision. The logarithms of the numbers of excited
electrons and of holes are not, so they are what is balanced.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid, logsumexp, softmax

from irjax._arrays import matmul
from irjax.solve.root import Probe, find_root


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def chemical_potential(h: jax.Array, beta: jax.Array, occupied: int) -> jax.Array:
    """The μ at which the levels of h hold `occupied` electrons of one spin."""
    levels = jnp.linalg.eigvalsh(h)
    midgap = (levels[occupied - 1] + levels[occupied]) / 2
    x = beta * (levels - midgap)
    eps = jnp.finfo(x.dtype).eps

    def imbalance(shift: jax.Array, _: None) -> Probe:
        log_electrons = logsumexp(log_sigmoid(shift - x[occupied:]))
        log_holes = logsumexp(log_sigmoid(x[:occupied] - shift))
        value = log_electrons - log_holes
        return Probe(value, 2.0, jnp.abs(value) < 8 * eps * (1 + jnp.abs(log_holes)), None)

    return midgap + find_root(imbalance, jnp.zeros_like(midgap), None, 1.0)[0] / beta


@chemical_potential.defjvp
def _chemical_potential_jvp(occupied: int, primals: Any, tangents: Any) -> Any:
    # With X = β(h - μ), a constant Tr f(X) means Tr[f'(X) dX] = 0.
    (h, beta), (dh, dbeta) = primals, tangents
    mu = chemical_potential(h, beta, occupied)
    xi = h - mu * jnp.eye(len(h), dtype=h.dtype)
    return mu, jnp.sum(_fermi_window(beta * xi) * (dh + xi * (dbeta / beta)))


@jax.custom_jvp
def _fermi_window(x: jax.Array) -> jax.Array:
    """f'(X) / Tr f'(X) for a symmetric matrix, without underflow."""
    levels, vectors = jnp.linalg.eigh(x)
    return jnp.asarray(matmul(vectors * _weights(levels), vectors.T))


@_fermi_window.defjvp
def _fermi_window_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # Divided differences stay finite at degenerate levels; eigenvectors' derivatives do not.
    (x,), (dx,) = primals, tangents
    levels, vectors = jnp.linalg.eigh(x)
    weights = _weights(levels)
    slopes = -weights * jnp.tanh(levels / 2)
    spacing = levels[:, None] - levels
    close = jnp.abs(spacing) < jnp.finfo(x.dtype).eps ** (1 / 3)
    secants = (weights[:, None] - weights) / jnp.where(close, 1, spacing)
    divided = jnp.where(close, (slopes[:, None] + slopes) / 2, secants)
    change = divided * matmul(vectors.T, matmul(dx, vectors))
    change = change - jnp.diag(weights) * jnp.trace(change)
    return _fermi_window(x), matmul(vectors, matmul(change, vectors.T))


def _weights(levels: jax.Array) -> jax.Array:
    return softmax(log_sigmoid(levels) + log_sigmoid(-levels))
