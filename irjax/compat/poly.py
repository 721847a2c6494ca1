"""The basis functions, singly and in sets."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from irjax.compat._face import Attribute, Face, call, in_numpy

__all__ = [
    "PiecewiseLegendrePoly",
    "PiecewiseLegendrePolyFT",
    "PiecewiseLegendrePolyFTVector",
    "PiecewiseLegendrePolyVector",
]


class _Functions(Face):
    size = Attribute()
    shape = Attribute()
    ndim = Attribute()
    zeta = Attribute()

    def __call__(self, x: Any) -> Any:
        return call(self._core, x)


class _OnRealAxis(_Functions):
    xmin = Attribute()
    xmax = Attribute()

    @property
    def knots(self) -> Any:
        """The edges of the polynomial pieces, on [0, β] or [-ω_max, ω_max]."""
        knots = np.unique(self._core._knots())
        return knots[knots >= self._core._default_lower_limit()]

    def deriv(self, n: int = 1) -> Self:
        return self._of(self._core.deriv(n))

    def overlap(
        self,
        f: Callable[[Any], Any],
        xmin: float | None = None,
        xmax: float | None = None,
        *,
        rtol: float | None = None,
        return_error: bool = False,
        points: Any = None,
    ) -> Any:
        """∫ dx f(x) U_l(x), over [0, β] for `u` and [-ω_max, ω_max] for `v`."""
        options = {"rtol": rtol, "return_error": return_error, "points": points}
        # A face of a basis function is a valid f, and must stay a face.
        return call(self._core.overlap, lambda x: f(x), xmin, xmax, **options)


class PiecewiseLegendrePoly(_OnRealAxis):
    """One function of τ or of ω."""

    def roots(self) -> Any:
        """Where it changes sign, between the first knot and the last."""
        from scipy.optimize import brentq

        knots = self.knots
        x = np.unique(np.linspace(knots[:-1], knots[1:], 33))
        y = self(x)
        x, y = x[y != 0], np.sign(y[y != 0])
        changes = np.flatnonzero(y[1:] != y[:-1])
        tolerance = 1e-16 * np.diff(knots).min()
        return np.array([brentq(self, x[i], x[i + 1], xtol=tolerance) for i in changes])


class PiecewiseLegendrePolyFT(_Functions):
    """One function of the reduced frequency."""


class _Set(_Functions):
    def __getitem__(self, index: Any) -> Any:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self._core)

    def __iter__(self) -> Iterator[Any]:
        return (self[l] for l in range(len(self)))


class PiecewiseLegendrePolyVector(_Set, _OnRealAxis):
    """Functions of τ or of ω. As in sparse-ir, a slice of one is a single function."""

    def __getitem__(self, index: Any) -> Any:
        chosen = in_numpy(self._core.__getitem__, index)
        if chosen.size == 1:
            return PiecewiseLegendrePoly._of(chosen[0] if chosen.ndim else chosen)
        return self._of(chosen)

    def value(self, l: Any, x: Any) -> Any:
        """Function l at x, with the two broadcast together."""
        l, x = np.broadcast_arrays(l, x)
        return np.take_along_axis(self(x), l[None], 0)[0]


class PiecewiseLegendrePolyFTVector(_Set):
    """Functions of the reduced frequency."""

    def __getitem__(self, index: Any) -> Any:
        chosen = in_numpy(self._core.__getitem__, index)
        return (self if chosen.ndim else PiecewiseLegendrePolyFT)._of(chosen)
