"""Gauss-Legendre panels, and Legendre series through values on their nodes."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from irjax.offline.double_double import DoubleDouble, Floats, extended_context
from irjax.offline.piecewise import Piecewise, legendre_polynomials

ORDER = 40


class GaussRule(NamedTuple):
    """The rule on [-1, 1]. `projection` maps node values to Legendre coefficients."""

    nodes: DoubleDouble
    weights: Floats
    projection: Floats


class Panels:
    """One Gauss rule between each pair of neighbouring knots."""

    def __init__(self, knots: Floats) -> None:
        rule = gauss_rule()
        left = knots[:-1, None]
        half_width = (DoubleDouble.of(knots[1:, None]) - left) * 0.5
        self.knots = knots
        self.nodes = ((rule.nodes + 1.0) * half_width + left).ravel()
        self.weights = (rule.weights * half_width.hi).ravel()

    def interpolate(self, values: Floats) -> Piecewise:
        """The piecewise polynomials through values[node, function]."""
        values = values.reshape(-1, ORDER, values.shape[-1])
        # Projecting only the variation keeps rounding errors out of the high orders.
        middle = values[:, ORDER // 2, None]
        coefficients = gauss_rule().projection @ (values - middle)
        coefficients[:, :1] += middle
        return Piecewise(self.knots, np.ascontiguousarray(coefficients.swapaxes(0, 1)))


@cache
def gauss_rule() -> GaussRule:
    mp = extended_context()
    guess = np.polynomial.legendre.leggauss(ORDER)[0][ORDER // 2 :]
    x: Any = np.array([mp.mpf(node) for node in guess])
    for newton_steps_left in (1, 0):
        *lower, last = legendre_polynomials(x, ORDER + 1)
        slope = ORDER * (x * last - lower[-1]) / (x * x - 1)
        if newton_steps_left:
            x = x - last / slope
    weights = 2 / ((1 - x * x) * slope * slope)

    upper = np.array([(k + 0.5) * weights * p for k, p in enumerate(lower)], float)
    parity = (-1.0) ** np.arange(ORDER)[:, None]
    return GaussRule(
        DoubleDouble.from_mpmath([*-x[::-1], *x]),
        np.array([*weights[::-1], *weights], float),
        np.hstack([parity * upper[:, ::-1], upper]),
    )
