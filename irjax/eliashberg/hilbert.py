"""Exact energy integrals of a piecewise linear density of states.

At low temperature 1/(z - ε) is far narrower than any grid, so no quadrature would do.
"""

import jax
import jax.numpy as jnp

_SERIES_BELOW, _TERMS = 0.05, 11


def hat_transforms(energies: jax.Array, z: jax.Array) -> jax.Array:
    """∫dε h_j(ε)/(z - ε), where h_j is 1 at energies[j] and falls to 0 at its neighbours."""
    below, above = _spacings(energies)
    x, y = z.real - energies, z.imag
    reciprocal = jax.lax.complex(x / (x**2 + y**2), -y / (x**2 + y**2))
    return _ramp(above * reciprocal) - _ramp(-below * reciprocal)


def hat_areas_below_zero(energies: jax.Array) -> jax.Array:
    """∫dε h_j(ε) θ(-ε)."""
    widths = jnp.diff(energies)
    share = jnp.clip(-energies[:-1] / widths, 0, 1)
    upper = widths * share**2 / 2
    return jnp.pad(widths * share - upper, (0, 1)) + jnp.pad(upper, (1, 0))


def hat_areas(energies: jax.Array) -> jax.Array:
    below, above = _spacings(energies)
    return (below + above) / 2


def _spacings(energies: jax.Array) -> tuple[jax.Array, jax.Array]:
    widths = jnp.diff(energies)
    return jnp.pad(widths, (1, 0)), jnp.pad(widths, (0, 1))


def _ramp(u: jax.Array) -> jax.Array:
    """∫₀¹dt (1 - t) u/(1 - ut) = Σ_k u^k/k(k + 1). The closed form cancels for small u."""
    small = u.real**2 + u.imag**2 < _SERIES_BELOW**2
    near, far = jnp.where(small, u, 0), jnp.where(small, 0.5, u)
    series = jnp.zeros_like(u)
    for k in range(_TERMS, 0, -1):
        series = near * (series + 1 / (k * (k + 1)))
    return jnp.where(small, series, 1 + (1 - far) / far * jnp.log(1 - far))
