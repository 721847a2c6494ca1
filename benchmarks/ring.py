"""A half-filled chain on a few momenta is a ring of atoms, which full CI can solve."""

from typing import Any

import numpy as np
from pyscf import fci


def ring_by_full_ci(system: Any) -> float:
    k, n = system.momenta[:, 0], len(system.momenta) * system.n_orbitals
    waves = np.exp(2j * np.pi * np.outer(k, range(len(k)))) / len(k) ** 0.5
    h = np.einsum("kr,kij,ks->risj", waves, system.h, waves.conj()).reshape(n, n)
    transfers = np.rint(len(k) * (k[:, None] - k)).astype(int) % len(k)
    masks = transfers == np.arange(len(k))[:, None, None]
    factors = np.einsum("mkp,kr,kpqij,ps->mqrisj", masks, waves, system.v, waves.conj())
    factors = factors.reshape(-1, n, n)
    v = np.einsum("qab,qdc->abcd", factors, factors.conj()).real / len(k)
    energy = fci.direct_spin1.kernel(h.real, v, n, n, max_cycle=500)[0] / len(k)
    return float(energy + system.constant - system.madelung * system.n_electrons / 2)
