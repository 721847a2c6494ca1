"""Time-ordered averages from matrix exponentials in Fock space, and some models."""

from functools import reduce
from itertools import combinations, permutations

import numpy as np
from scipy.linalg import expm

from irjax import embedding, lattice

SIGNS = {"spin": -1, "charge": 1}


def star(level, energies=(), couplings=()):
    h = np.diag([level, *energies]).astype(np.result_type(*couplings, float))
    h[1:, 0], h[0, 1:] = couplings, np.conj(couplings)
    return h


def square(side, t_prime=0.0):
    c = np.cos(2 * np.pi * np.arange(side) / side)
    return -2 * (c[:, None] + c) - 4 * t_prime * c[:, None] * c


def hubbard(side, u, filling, t_prime=0.0):
    return lattice.Hubbard(square(side, t_prime), u, filling=filling)


def medium(h, u, beta, dispersion):
    impurity = embedding.Impurity(h, u)
    return embedding.Medium(impurity, dispersion, impurity.choose_bases(beta, 1e-6))


class Fock:
    """No eigenstate and no spin symmetry enters."""

    def __init__(self, h, u, beta):
        size, self.beta = 2 * len(h), beta
        factors = np.diag([1.0, -1]), np.eye(2, k=1), np.eye(2)
        c = [
            reduce(np.kron, [factors[np.sign(j - i) + 1] for j in range(size)])
            for i in range(size)
        ]
        one_body = np.kron(h, np.eye(2))
        self.h = sum(one_body[i, j] * c[i].T @ c[j] for i, j in np.ndindex(size, size))
        self.h = self.h + u * c[0].T @ c[0] @ c[1].T @ c[1]
        self.h -= np.linalg.eigvalsh(self.h)[0] * np.eye(len(self.h))
        self.up, self.down = c[:2]

    def ordered(self, *factors):
        """Each is (operator, n, whether it is a fermion). The last is at the time zero."""
        total, size, count = 0, len(self.h), len(factors)
        for order in permutations(range(count - 1)):
            chain = [factors[i] for i in order]
            swaps = sum(
                a > b and factors[a][2] and factors[b][2] for a, b in combinations(order, 2)
            )
            phases = 1j * np.pi * np.cumsum([0, *(x[1] for x in chain)])
            blocks = np.kron(np.diag(phases), np.eye(size)) - np.kron(
                np.eye(count), self.beta * self.h
            )
            for i, (operator, *_) in enumerate(chain):
                blocks += np.kron(
                    np.outer(np.eye(count)[i], np.eye(count)[i + 1]), self.beta * operator
                )
            total += (-1) ** swaps * np.trace(expm(blocks)[:size, -size:] @ factors[-1][0])
        return total / np.trace(expm(-self.beta * self.h))

    def green(self, n):
        return -self.ordered((self.up, n, True), (self.up.T, 0, True))

    def field(self, channel):
        if channel == "pairing":
            return self.down.T @ self.up.T
        b = self.up.T @ self.up + SIGNS[channel] * self.down.T @ self.down
        return b - self.ordered((b, 0, False)) * np.eye(len(b))

    def chi2(self, channel, m):
        b = self.field(channel)
        return self.ordered((b.T, m, False), (b, 0, False)) / (1 + (channel != "pairing"))

    def chi3(self, channel, n, m):
        first, last = (self.up, n, True), (self.field(channel), 0, False)
        if channel == "pairing":
            return self.ordered(first, (self.down, m - n, True), last)
        return -self.ordered(first, (self.up.T, -n - m, True), last)

    def chi4(self, channel, n, p, m):
        def of(operators, frequencies):
            return self.ordered(*zip(operators, frequencies, [True] * 4, strict=True))

        up, down = self.up, self.down
        if channel == "pairing":
            return of((up, down, down.T, up.T), (n, m - n, p - m, 0))
        apart = (m == 0) * self.beta * self.green(n) * self.green(p)
        equal, opposite = (
            of((up, up.T, c, c.T), (n, -n - m, p + m, 0)) - apart for c in (up, down)
        )
        return equal + SIGNS[channel] * opposite
