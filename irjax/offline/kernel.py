"""The logistic kernel K(t, w) = e^{-tw} / (1 + e^{-w}), split by parity."""

import numpy as np

from irjax.offline.double_double import DoubleDouble, Floats, exp, pi

# Pivots below this, relative to the first, drown in double-double rounding.
_PIVOT_CUTOFF = 1e-30


class HalfKernel:
    """K(t, w) + parity K(t, -w) at fixed w > 0, with a weight on each w."""

    def __init__(self, parity: int, w: DoubleDouble, weights: Floats) -> None:
        self.parity, self.w, self.weights = parity, w, weights
        self._boltzmann = exp(-w)
        self._factor = DoubleDouble.of(weights) / (self._boltzmann + 1.0)

    def restricted(self, columns: list[int]) -> "HalfKernel":
        return HalfKernel(self.parity, self.w[columns], self.weights[columns])

    def at_times(self, t: DoubleDouble) -> DoubleDouble:
        """(e^{-tw} ± e^{-(1-t)w}) / (1 + e^{-w}) as [t, w], for t ≤ 1/2."""
        near = exp(-t[:, None] * self.w)
        # Where `near` underflows, e^{-w} has too, and any divisor gives zero.
        far = self._boltzmann / DoubleDouble(near.hi + (near.hi == 0), near.lo)
        return (near + far if self.parity > 0 else near - far) * self._factor

    def lorentzian(self, n: DoubleDouble) -> DoubleDouble:
        """1 / (ν² + w²) as [n, w], with ν = πn."""
        nu = n[:, None] * pi()
        return DoubleDouble.of(1.0) / (nu * nu + self.w * self.w)

    def residues(self, zeta: int) -> DoubleDouble:
        """c(w) in ∫₀¹ dt e^{iνt} (kernel) = c(w) / (ν² + w²), times iν if imaginary.

        zeta is 1 for fermionic frequencies and 0 for bosonic ones.
        """
        sign = (-1.0) ** zeta
        residues = (self._boltzmann * -sign + 1.0) * self._factor * 2.0
        return residues * self.w if self.parity == sign else residues

    def pivot_columns(self) -> list[int]:
        """The columns in the order of complete pivoting, down to the cutoff.

        In fermionic frequencies the kernel is a Cauchy matrix a_i b_j / (x_i + y_j).
        So are its Schur complements, whose generators update without cancellation.
        """
        w = self.w.hi
        index = np.unique(np.rint(np.geomspace(1, 100 * w.max() + 100, 400)))
        nu = np.pi * (2 * index - 1)
        x, y = nu**2, w**2
        a, b = np.sqrt(np.gradient(index)), self.weights
        a, b = (a * nu, b) if self.parity > 0 else (a, b * w)
        cauchy = (1 / (x + y[:, None])).astype(np.float32)

        columns: list[int] = []
        first = 0.0
        while True:
            # float32 is enough to choose; a is rescaled so that it cannot underflow.
            largest = (cauchy * (a / a.max()).astype(np.float32)).max(axis=1)
            q = int(np.argmax(largest * b))
            column = a * b[q] / (x + y[q])
            p = int(np.argmax(column))
            first = first or column[p]
            if column[p] < _PIVOT_CUTOFF * first:
                return columns
            columns.append(q)
            a = a * np.abs(x - x[p]) / (x + y[q])
            b = b * np.abs(y - y[q]) / (y + x[p])
