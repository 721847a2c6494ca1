"""Impurities in the whole Fock space, with nothing clever."""

from functools import reduce

import numpy as np
from scipy import sparse


def annihilators(n):
    """[spin][orbital], by Jordan and Wigner."""
    lower, sign = sparse.csr_array([[0.0, 1], [0, 0]]), sparse.diags_array([1.0, -1])
    factors = (
        [sign] * i + [lower] + [sparse.eye_array(2)] * (2 * n - i - 1) for i in range(2 * n)
    )
    every = [sparse.csr_array(reduce(sparse.kron, x)) for x in factors]
    return every[:n], every[n:]


def brute_force(h, v, beta, z):
    """G[z, spin, a, b], ρ[spin], the double occupancies, ⟨H⟩ and Ω."""
    n, m = h.shape[-1], len(v)
    c, h = annihilators(n), np.broadcast_to(h, (2, n, n))
    matrix = sum(h[s, i, j] * c[s][i].T @ c[s][j] for s, i, j in np.ndindex(h.shape))
    for s, t, a, b, e, d in np.ndindex(2, 2, *v.shape):
        matrix = matrix + v[a, b, e, d] / 2 * (c[s][a].T @ c[t][e].T @ c[t][d] @ c[s][b])
    energies, u = np.linalg.eigh(matrix.toarray())
    weights = np.exp(-beta * (energies - energies[0]))
    p, c = weights / weights.sum(), np.array([[u.conj().T @ (x @ u) for x in y] for y in c])
    kernels = ((p[:, None] + p) / (x + energies[:, None] - energies) for x in z)
    g = [np.einsum("samn,sbmn->sab", c[:, :m] * k, c[:, :m].conj()) for k in kernels]
    pairs = (np.abs(c[0, :m] @ c[1, :m]) ** 2).sum(axis=1) @ p
    rho = np.einsum("sjmn,simn->sij", c.conj(), c * p)
    return np.array(g), rho, pairs, p @ energies, energies[0] - np.log(weights.sum()) / beta


def random_impurity(seed, n, m, *, is_complex=False, spins=False):
    rng = np.random.default_rng(seed)

    def hermitian(*shape):
        x = rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)
        return (x + x.conj().mT) / 2

    factors = hermitian(3, m, m) / 2 + np.eye(m) / 2
    h = hermitian(*[2] * spins, n, n) / 2 - np.diag(np.arange(n) < m)
    return h, np.einsum("qab,qcd->abcd", factors, factors)


def star(level, levels, couplings):
    h = np.diag([level, *levels]).astype(float)
    h[0, 1:] = h[1:, 0] = couplings
    return h
