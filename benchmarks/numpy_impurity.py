"""The peer of `embedding.exact`: plain NumPy, with `eigh` in each sector of (N↑, N↓).

It is for real h and v without spin. It diagonalises only one of two sectors that a spin flip
relates, and its Lehmann sums start only from the states that are populated.
"""

from itertools import combinations, product
from typing import Any

import numpy as np

Array = Any
Spectrum = dict[tuple[int, int], tuple[Array, Array]]
_LEFT_OUT = 1e-11  # of the Boltzmann weight, as in irjax


def creators(orbitals: int, count: int) -> Array:
    """⟨f|c†_i|s⟩ as [i, f, s], from the states of one spin with `count` electrons."""
    before, after = (list(combinations(range(orbitals), k)) for k in (count, count + 1))
    index = {state: i for i, state in enumerate(after)}
    c = np.zeros((orbitals, len(after), len(before)))
    for s, state in enumerate(before):
        for i in set(range(orbitals)) - set(state):
            c[i, index[tuple(sorted((*state, i)))], s] = (-1) ** sum(j < i for j in state)
    return c


def diagonalise(h: Array, v: Array) -> Spectrum:
    """The energies, and the states as [up, down, state], of each sector."""
    n, m = len(h), len(v)
    hops, alone = [np.zeros((m, m, 1, 1))], [np.zeros((1, 1))]
    for count in range(n):
        c = creators(n, count)
        hop = c[:, None] @ c.mT
        local = hop[:m, :m]
        pairs = (local @ np.tensordot(v, local)).sum(axis=(0, 1))
        pairs -= np.tensordot(np.einsum("abbd->ad", v), local)
        hops.append(local)
        alone.append(np.tensordot(h, hop) + pairs / 2)

    spectrum = {}
    for up in range(n + 1):
        for down in range(up + 1):
            x, y = alone[up], alone[down]
            matrix = np.kron(x, np.eye(len(y))) + np.kron(np.eye(len(x)), y)
            for a, b in product(range(m), repeat=2):
                matrix += np.kron(hops[up][a, b], np.tensordot(v[a, b], hops[down]))
            energies, states = np.linalg.eigh(matrix)
            states = states.reshape(len(x), len(y), -1)
            spectrum[down, up] = energies, states.swapaxes(0, 1)
            spectrum[up, down] = energies, states
    return spectrum


def green(spectrum: Spectrum, interacting: int, beta: float, nu: Array) -> Array:
    """G(iν) as [frequency, a, b]."""
    n = max(spectrum)[0]
    every = np.sort(np.concatenate([energies for energies, _ in spectrum.values()]))
    weights = np.exp(-beta * (every - every[0]))
    from_here_on = np.cumsum(weights[::-1])[::-1] / weights.sum()
    highest = every[from_here_on > _LEFT_OUT][-1]

    g = np.zeros((len(nu), interacting**2), complex)
    for up, down in product(range(n), range(n + 1)):
        c = creators(n, up)[:interacting]
        fewer, more = spectrum[up, down], spectrum[up + 1, down]
        for sign, operator, start, end in ((1, c, fewer, more), (-1, c.mT, more, fewer)):
            kept = np.count_nonzero(start[0] <= highest)
            if not kept:
                continue
            moved = np.tensordot(operator, start[1][..., :kept], 1)
            final = np.ascontiguousarray(end[1]).reshape(len(end[0]), -1)
            amplitudes = final.T @ moved.reshape(interacting, -1, kept)
            weighted = amplitudes * np.exp(-beta * (start[0][:kept] - every[0]))
            residues = (weighted[:, None] * amplitudes).reshape(interacting**2, -1)
            poles = sign * (end[0][:, None] - start[0][:kept]).ravel()
            g += _pole_sum(nu, poles, residues / weights.sum())
    return g.reshape(-1, interacting, interacting)


def _pole_sum(nu: Array, poles: Array, residues: Array) -> Array:
    """In real arithmetic, and without the pairs whose residue is negligible."""
    matters = np.abs(residues).max(axis=0) > 1e-20
    poles, residues = poles[matters], residues[:, matters]
    both, squares = np.stack([residues * poles, residues]), poles**2
    real, imaginary = np.stack([both @ (1 / (squares + x**2)) for x in nu], axis=1)
    return -real - 1j * nu[:, None] * imaginary
