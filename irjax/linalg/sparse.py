"""Products with SciPy's sparse matrices, which are constants of a traced program."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import matmul
from irjax.linalg import host


def sparse_product(matrix: Any, x: Any) -> Any:
    """matrix @ x, for a real matrix."""
    if host.is_active():
        return matrix @ x
    listed = matrix.tocoo()
    rows, columns = (index.astype(np.int32) for index in listed.coords)
    values = listed.data.astype(x.real.dtype)
    if x.ndim == 1:
        return jax.ops.segment_sum(values * host.columns(x, columns), rows, matrix.shape[0])
    # A dense product beats a gather of whole rows, on any device.
    dense = jnp.zeros(matrix.shape, values.dtype).at[rows, columns].add(host.barrier(values))
    return matmul(dense, x)
