"""The Fermi energy at a fixed number of electrons.

Deep in a gap the count is flat to machine precision. The logarithms of the numbers of
excited electrons and of holes are not, so those are balanced instead.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_sigmoid, logsumexp, sigmoid

from irjax._arrays import Scalar, differentiable_if, rounding_of
from irjax.exchange.spectrum import reduced, rotated, trace_of
from irjax.solve.root import Probe, find_root

# With fewer carriers in a cell, μ all but jumps with the count.
_FEW = 1e-8


def fermi_level(
    h: jax.Array, levels: jax.Array, vectors: jax.Array, beta: Scalar, electrons: jax.Array
) -> jax.Array:
    """The μ at which h[k, spin] holds so many electrons for each k."""
    points = len(h)
    root = _search(*lax.stop_gradient((beta * levels, electrons * points)))
    mu = lax.stop_gradient(root / beta)
    x = lax.stop_gradient(beta * (levels - mu))
    log_carriers = logsumexp(log_sigmoid(x) + log_sigmoid(-x))
    gapped = log_carriers < jnp.log(_FEW * points)
    target = differentiable_if(~gapped, electrons) * points
    target *= jnp.exp(-jnp.where(gapped, 0, log_carriers))
    side = jnp.where(x < 0, -1, 1)

    def excited(x: jax.Array) -> jax.Array:
        """Electrons above μ, and minus the holes below it, relative to all carriers."""
        return side * jnp.exp(log_sigmoid(-side * x) - log_carriers)

    def slope(x: jax.Array) -> jax.Array:
        return -jnp.exp(log_sigmoid(x) + log_sigmoid(-x) - log_carriers)

    # Steps of Newton's method that change no value. Each makes one more derivative right.
    w = rotated(h, vectors)
    for _ in range(2):
        excess = trace_of(excited, slope, reduced(w, beta, mu)).sum()
        mu -= (_variation(excess) - _variation(target)) / lax.stop_gradient(beta)
    return mu


def _variation(x: jax.Array) -> jax.Array:
    return x - lax.stop_gradient(x)


def _search(x: jax.Array, count: jax.Array) -> jax.Array:
    """The shift s with Σ f(x - s) = count."""
    eps, reach = rounding_of(x), jnp.ptp(x) / 4 + 1

    def by_count(shift: jax.Array) -> Probe:
        f = sigmoid(shift - x)
        excess = f.sum() - count
        return Probe(excess, jnp.sum(f * (1 - f)), jnp.abs(excess) <= 8 * eps * count)

    rough = find_root(by_count, x.mean(), reach, 200)
    below = x < rough
    # Unless the levels below hold just this count, the count itself has placed μ.
    whole = jnp.abs(below.sum() - count) <= 8 * eps * count

    def by_balance(shift: jax.Array) -> Probe:
        log_electrons = logsumexp(log_sigmoid(shift - x), where=~below)
        log_holes = logsumexp(log_sigmoid(x - shift), where=below)
        excess = log_electrons - log_holes
        balanced = jnp.abs(excess) <= 8 * eps * (1 + jnp.abs(log_holes) + jnp.abs(shift))
        return Probe(excess, 2.0, balanced | ~whole)

    return find_root(by_balance, rough, reach)
