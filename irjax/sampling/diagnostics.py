"""Whether a function fits in the basis."""

import jax
import jax.numpy as jnp


def relative_tail(coefficients: jax.Array) -> jax.Array:
    """The last IR coefficient of either parity, over the largest.

    It is near the accuracy of the basis only if ω_max covers the spectrum.
    """
    size = jnp.abs(coefficients)
    return size[-2:].max() / jnp.maximum(size.max(), jnp.finfo(size.dtype).tiny)
