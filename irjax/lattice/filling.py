"""The chemical potential at a fixed filling.

In a metal, the count of electrons places μ. A finite mesh can also have a closed shell
below a gap much wider than T. There every μ in the gap gives the same count, so μ is put
where the thermal electrons and holes of the static levels balance.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import sigmoid
from jax.scipy.special import logsumexp

from irjax._arrays import Scalar, differentiable_if, rounding_of
from irjax.lattice.grid import Grid
from irjax.lattice.hubbard import Hubbard
from irjax.solve.root import Probe, find_root

# With fewer carriers on the whole mesh, even the rounding errors of a fine basis steer μ.
_FEW = 1e-8
# With more, μ is about as accurate as Σ.
_MANY = 1e-2
# A gap is left again only at this many times the carriers, so that the loop cannot dither.
_HYSTERESIS = 10.0


def filling_of(grid: Grid, g: jax.Array) -> jax.Array:
    """n = (2T/N) Σ_kν Ĝ(k, iν) e^{iν0⁺}."""
    return 2 * grid.axis.wn.matsubara_sum(g.mean(axis=tuple(range(1, g.ndim))))


def mu_correction(
    grid: Grid, g: jax.Array, xi: jax.Array, filling: jax.Array, gapped: jax.Array
) -> jax.Array:
    """A Newton step at fixed Σ, which vanishes where μ is right."""
    least_slope = jnp.minimum(filling, 2 - filling) / grid.basis.wmax
    slope = lax.stop_gradient(jnp.maximum(-filling_of(grid, g * g), least_slope))
    newton = (filling - filling_of(grid, g)) / slope
    return jnp.where(gapped, _to_mid_gap(xi, grid.beta, filling), newton)


def carriers_of(g_half_beta: jax.Array, xi: jax.Array, filling: jax.Array) -> jax.Array:
    """About how many electrons are excited, if the levels ξ < 0 hold the filling; else 1."""
    below, amplitudes = xi < 0, jnp.abs(g_half_beta)
    whole = jnp.abs(2 * below.sum() / xi.size - filling) <= 4 * rounding_of(xi)
    # A level adds e^{-β|ξ|/2} to G(β/2), so this product is the same all through the gap.
    carriers = amplitudes.sum(where=below) * amplitudes.sum(where=~below)
    return jnp.where(whole & below.any() & ~below.all(), carriers, 1)


def is_gapped(grid: Grid, carriers: jax.Array, was_gapped: Any) -> jax.Array:
    """Whether the carriers are too few to place μ."""
    few = max(_FEW, min(300 * grid.basis.accuracy, _MANY))
    return carriers < few * jnp.where(was_gapped, _HYSTERESIS, 1)


def tolerance_for(carriers: jax.Array, tol: Scalar, fine: Scalar) -> jax.Array:
    """With few carriers, a small residual leaves a large error in μ."""
    return jnp.clip(tol * carriers / _MANY, jnp.minimum(tol, fine), tol)


def without_derivative_if(gapped: jax.Array, model: Hubbard) -> Hubbard:
    """In a gap, μ jumps with the filling."""
    if model.filling is None:
        return model
    return model._replace(filling=differentiable_if(~gapped, model.filling))


def free_mu(model: Hubbard, grid: Grid) -> jax.Array:
    """The fixed μ, or that of free electrons at the fixed filling."""
    if model.filling is None:
        return jnp.asarray(model.mu)
    levels, filling, beta = lax.stop_gradient((model.dispersion, model.filling, grid.beta))

    def probe(mu: jax.Array) -> Probe:
        occupations = sigmoid(beta * (mu - levels))
        excess = 2 * occupations.mean() - filling
        slope = 2 * beta * jnp.mean(occupations * (1 - occupations))
        return Probe(excess, slope, jnp.abs(excess) <= 4 * rounding_of(levels) * filling)

    root = find_root(probe, levels.mean(), jnp.ptp(levels) / 4 + 1 / beta, 200)
    xi = levels - root
    gapped = is_gapped(grid, carriers_of(0.5 / jnp.cosh(beta * xi / 2), xi, filling), False)
    root += jnp.where(gapped, _to_mid_gap(xi, beta, filling), 0)
    target = differentiable_if(~gapped, model.filling)

    def condition(mu: jax.Array) -> jax.Array:
        xi = model.dispersion - mu
        excess = 2 * sigmoid(-grid.beta * xi).mean() - target
        return jnp.where(gapped, _to_mid_gap(xi, grid.beta, target), excess)

    return lax.custom_root(
        condition, root, lambda _, mu: mu, lambda slope, y: y / slope(jnp.ones_like(y))
    )


def _to_mid_gap(xi: jax.Array, beta: Scalar, filling: Any) -> jax.Array:
    """The shift of μ at which the levels ξ have as many electrons as holes."""
    holes = logsumexp(jnp.where(xi < 0, beta * xi, -1e30))
    electrons = logsumexp(jnp.where(xi < 0, -1e30, -beta * xi))
    # The last term passes on the NaN of `without_derivative_if`.
    return (holes - electrons) / (2 * beta) + 0 * filling
