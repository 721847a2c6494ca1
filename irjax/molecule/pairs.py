"""Unordered pairs of orbitals.

V_ijkl is symmetric in (i, j) and in (k, l), so the screening can be solved over
n(n + 1)/2 pairs instead of n², with an eighth of the work.
"""

import jax
import numpy as np


class Pairs:
    def __init__(self, orbitals: int) -> None:
        self._i, self._j = np.tril_indices(orbitals)
        self._index = np.empty((orbitals, orbitals), dtype=np.int32)
        self._index[self._i, self._j] = self._index[self._j, self._i] = range(len(self._i))

    def pack(self, x: jax.Array) -> jax.Array:
        """x[(ij), (kl)] from an x_ijkl that is symmetric within each pair."""
        return x[self._i, self._j][:, self._i, self._j]

    def unpack(self, x: jax.Array) -> jax.Array:
        """The inverse of `pack`."""
        return x[:, self._index][self._index]

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """a_il b_jk as [(ij), (kl)], summed over the orderings within each pair.

        That is all of it that a packed V on either side can see. a and b are symmetric.
        """
        i, j = self._i, self._j
        (a_i, a_j), (b_i, b_j) = (a[i], a[j]), (b[i], b[j])
        total = (
            a_i[:, j] * b_j[:, i]
            + a_i[:, i] * b_j[:, j]
            + a_j[:, j] * b_i[:, i]
            + a_j[:, i] * b_i[:, j]
        )
        once = np.where(i == j, 0.5, 1.0).astype(a.dtype)
        return total * once[:, None] * once
