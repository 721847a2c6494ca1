"""Hermitian matrices as real vectors over pairs of orbitals p, in a basis E_p.

For real orbitals E_p is one at (i, j) and at (j, i), with i ≥ j. For complex ones every
(i, j) is a pair, and E_p is (1 + i)/2 there plus (1 - i)/2 at (j, i). Matrices are
[spin, i, j, m] and vectors [(spin, p), m], of NumPy or JAX.
"""

from typing import Any

import numpy as np


def traces(x: Any, is_complex: bool) -> Any:
    """Tr[E_p x]."""
    if is_complex:
        return _folded(x).reshape(-1, x.shape[-1])
    i, j = np.tril_indices(x.shape[1])
    once = np.where(i == j, 0.5, 1.0).astype(x.real.dtype)[:, None]
    return ((x[:, i, j] + x[:, j, i]) * once).reshape(-1, x.shape[-1])


def pack(x: Any) -> Any:
    """The y of x = Σ_p E_p y_p. A real x must be symmetric."""
    i, j = np.tril_indices(x.shape[1])
    return (_folded(x) if np.iscomplexobj(x) else x[:, i, j]).reshape(-1, x.shape[-1])


def unpack(y: Any, orbitals: int, is_complex: bool) -> Any:
    """Σ_p E_p y_p, with the two orbitals exchanged."""
    if is_complex:
        return _folded(y.reshape(-1, orbitals, orbitals, y.shape[-1]))
    i, j = np.tril_indices(orbitals)
    index = np.empty((orbitals, orbitals), dtype=np.int32)
    index[i, j] = index[j, i] = np.arange(len(i))
    return y.reshape(-1, len(i), y.shape[-1])[:, index]


def pair_matrix(v: Any) -> Any:
    """The real, symmetric M of V^σσ'_ijkl = Σ_pq (E_p)_ij M_σp,σ'q (E_q)_kl."""
    spins, n = len(v), v.shape[-1]
    v = v.transpose(0, 2, 3, 1, 4, 5)
    for _ in range(2):
        v = v.reshape(spins, n, n, -1)
        v = pack(v if np.iscomplexobj(v) else (v + v.swapaxes(1, 2)) / 2).T
    return (v.real + v.real.T) / 2


def _folded(x: Any) -> Any:
    return (0.5 - 0.5j) * x + (0.5 + 0.5j) * x.swapaxes(1, 2)
