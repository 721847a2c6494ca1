"""The expansion of the logistic kernel, the slow and obvious way."""

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 60


class ReferenceExpansion:
    """One dense SVD at β = 1, with a Gauss rule in t and two in w. For Λ up to about 10."""

    def __init__(self, wmax, nodes):
        x, weights = mp.gauss_quadrature(nodes, "legendre")
        self.t, self.w = (
            [(1 + p) / 2 for p in x],
            [wmax * (p + side) / 2 for side in (-1, 1) for p in x],
        )
        self.root_t = [mp.sqrt(q / 2) for q in weights]
        self.root_w = [mp.sqrt(q * wmax / 2) for q in weights] * 2
        matrix = mp.matrix(nodes, 2 * nodes)
        for i, j in np.ndindex(nodes, 2 * nodes):
            matrix[i, j] = self.root_t[i] * kernel(self.t[i], self.w[j]) * self.root_w[j]
        self.left, self.s, self.right = mp.svd_r(matrix)

    def u(self, l, t):
        return float(self._over_w(l, lambda w: kernel(mp.mpf(t), w)) * self._sign(l))

    def v(self, l, w):
        terms = (
            self.root_t[i] * self.left[i, l] * kernel(t, mp.mpf(w))
            for i, t in enumerate(self.t)
        )
        return float(mp.fsum(terms) / self.s[l] * self._sign(l))

    def uhat(self, l, n):
        def transformed(w):
            return (1 if n % 2 else mp.tanh(w / 2)) / (w - 1j * mp.pi * n)

        return complex(self._over_w(l, transformed) * self._sign(l))

    def _over_w(self, l, f):
        terms = (self.root_w[j] * self.right[l, j] * f(w) for j, w in enumerate(self.w))
        return mp.fsum(terms) / self.s[l]

    def _sign(self, l):
        return mp.sign(self._over_w(l, lambda w: kernel(1, w)))


def kernel(t, w):
    return mp.exp(-t * w) / (1 + mp.exp(-w))
