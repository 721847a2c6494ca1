"""The chemical potential of independent particles, exact even deep in a gap.

There N(μ) is flat to machine precision. The logarithms of the numbers of excited
electrons and of holes are not, so they are what is balanced.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_sigmoid, logsumexp, softmax

from irjax._arrays import matmul
from irjax.solve.root import Probe, find_root

# β times the distance from μ to the nearest level, for a spin that is empty or full.
MARGIN = 100.0


@jax.custom_jvp
def chemical_potential(h: jax.Array, beta: jax.Array, filled: jax.Array) -> jax.Array:
    """For each spin, the μ at which the levels of h[σ] hold sum(filled[σ]) electrons."""
    return of_levels(lax.map(jnp.linalg.eigvalsh, h), beta, filled)


@partial(jnp.vectorize, signature="(n),(),(n)->()")
def of_levels(levels: jax.Array, beta: jax.Array, filled: jax.Array) -> jax.Array:
    """The same from ascending levels. It has no derivative."""
    x, below = beta * levels, filled > 0
    highest = jnp.where(below, x, x[0]).max()
    lowest = jnp.where(below, x[-1], x).min()
    # Without electrons, μ is where their number would be e^-MARGIN. Likewise for holes.
    edge = jnp.where(below[0], logsumexp(x) + MARGIN, -logsumexp(-x) - MARGIN)
    midgap = jnp.where(below[0] == below[-1], edge, (highest + lowest) / 2)
    x, eps = x - midgap, jnp.finfo(x.dtype).eps

    def imbalance(shift: jax.Array) -> Probe:
        log_electrons = logsumexp(log_sigmoid(shift - x), where=~below)
        log_holes = logsumexp(log_sigmoid(x - shift), where=below)
        value = log_electrons - log_holes  # infinite, which ends the search, if one has none
        return Probe(value, 2.0, jnp.abs(value) < 8 * eps * (1 + jnp.abs(log_holes)))

    return (midgap + find_root(imbalance, jnp.zeros_like(midgap), 1.0)) / beta


@chemical_potential.defjvp
def _chemical_potential_jvp(primals: Any, tangents: Any) -> Any:
    # With X = β(h - μ), a constant Tr f(X) means Tr[f'(X) dX] = 0.
    (h, beta, filled), (dh, dbeta, _) = primals, tangents
    mu = chemical_potential(h, beta, filled)
    xi = h - mu[:, None, None] * jnp.eye(h.shape[-1], dtype=h.dtype)
    return mu, jnp.sum(_fermi_window(beta * xi) * (dh + xi * (dbeta / beta)), axis=(1, 2))


@jax.custom_jvp
def _fermi_window(x: jax.Array) -> jax.Array:
    """f'(X) / Tr f'(X) for each symmetric matrix, without underflow."""
    levels, vectors = lax.map(jnp.linalg.eigh, x)
    return jnp.asarray(matmul(vectors * _weights(levels)[:, None], vectors.mT))


@_fermi_window.defjvp
def _fermi_window_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x,), (dx,) = primals, tangents
    levels, vectors = lax.map(jnp.linalg.eigh, x)
    return _fermi_window(x), jax.vmap(_window_change)(levels, vectors, dx)


def _window_change(levels: jax.Array, vectors: jax.Array, dx: jax.Array) -> jax.Array:
    # Divided differences stay finite at degenerate levels; eigenvectors' derivatives do not.
    weights = _weights(levels)
    slopes = -weights * jnp.tanh(levels / 2)
    spacing = levels[:, None] - levels
    close = jnp.abs(spacing) < jnp.finfo(levels.dtype).eps ** (1 / 3)
    secants = (weights[:, None] - weights) / jnp.where(close, 1, spacing)
    divided = jnp.where(close, (slopes[:, None] + slopes) / 2, secants)
    change = divided * matmul(vectors.T, matmul(dx, vectors))
    change = change - jnp.diag(weights) * jnp.trace(change)
    return matmul(vectors, matmul(change, vectors.T))


def _weights(levels: jax.Array) -> jax.Array:
    return softmax(log_sigmoid(levels) + log_sigmoid(-levels))
