"""The inverses of a stack of matrices, as Dyson equations need them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from irjax._arrays import matmul


@jax.custom_jvp
def inverse(a: jax.Array) -> jax.Array:
    """a[k]⁻¹ for each k. Its derivatives are matrix products, with no further solves."""
    # On a CPU, jaxlib spreads a batched LAPACK call over XLA's thread pool and waits for
    # it. Concurrent calls can then deadlock, so there the matrices go one at a time.
    one_by_one = jax.vmap(sequential_vmap(jnp.linalg.inv))
    return lax.platform_dependent(a, cpu=one_by_one, default=jnp.linalg.inv)


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (a,), (da,) = primals, tangents
    x = inverse(a)
    return x, -matmul(x, matmul(da, x))
