"""From a self-energy to the Green's function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from irjax.lattice.approximation import reciprocal
from irjax.lattice.filling import free_mu
from irjax.lattice.grid import Grid
from irjax.lattice.hubbard import Hubbard


class Unknowns(NamedTuple):
    dynamic: jax.Array  # Σ̃(k, iν)
    exchange: jax.Array  # the static Σ(k) of V(q), less its mean
    mu: jax.Array
    log_distance: jax.Array  # ln δ, where δ is the distance from the instability


def dyson(model: Hubbard, grid: Grid, x: Unknowns) -> jax.Array:
    """Ĝ(k, iν) = 1/(iν + μ - ε(k) - Σ_x(k) - Σ̃(k, iν))."""
    real = x.mu - model.dispersion - x.exchange - x.dynamic.real
    inverse = lax.complex(real, grid.frequencies - x.dynamic.imag)
    return grid.devices.split(reciprocal(inverse), 1)


def static_levels(model: Hubbard, x: Unknowns) -> jax.Array:
    """ξ(k), whose sign says on which side of μ the quasiparticle lies."""
    return model.dispersion + x.exchange + x.dynamic[0].real - x.mu


def free_start(model: Hubbard, grid: Grid) -> Unknowns:
    zero, mu = jnp.zeros_like(model.dispersion), free_mu(model, grid)
    dynamic = jnp.zeros((len(grid.frequencies), *grid.mesh), jnp.result_type(zero, 1j))
    return Unknowns(dynamic, zero, mu, jnp.zeros_like(mu))


def exchange_term(
    model: Hubbard, grid: Grid, g: jax.Array, representatives: jax.Array | None
) -> jax.Array:
    """Σ_x(k) = -(1/N) Σ_q V(q) n(k - q), less its mean, which μ absorbs."""
    if model.v is None:
        return jnp.zeros_like(model.dispersion)
    v, occupations = model._v_q, grid.devices.split(grid.axis.wn.matsubara_sum(g), None)
    return -grid.convolution(v - v.mean(), grid.symmetrised(occupations, representatives))
