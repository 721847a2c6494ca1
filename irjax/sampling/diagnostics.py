"""Whether a function fits in the basis."""

import jax
import jax.numpy as jnp

from irjax.basis.finite_temp import FiniteTempBasis

_NEGLIGIBLE = 1e-7


def relative_tail(coefficients: jax.Array) -> jax.Array:
    """The last IR coefficient of either parity, over the largest.

    It is near the accuracy of the basis only if ω_max covers the spectrum.
    """
    size = jnp.abs(coefficients)
    return size[-2:].max() / jnp.maximum(size.max(), jnp.finfo(size.dtype).tiny)


def has_decayed(coefficients: jax.Array, basis: FiniteTempBasis) -> jax.Array:
    """Whether the tail is down with the singular values, or too small to matter."""
    noise = 100 * float(jnp.finfo(coefficients.dtype).eps)
    expected = 30 * basis.significance[-2:].max()
    return relative_tail(coefficients) <= jnp.maximum(expected, max(noise, _NEGLIGIBLE))
