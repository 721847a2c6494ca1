"""The dimensionless points and functions that other codes read, as [point, l]."""

import math
from typing import Any

import numpy as np

from irjax.offline import evaluation, points
from irjax.offline.double_double import Floats
from irjax.offline.expansion import Expansion
from irjax.offline.times import Times


def x_points(expansion: Expansion, size: int) -> Floats:
    """The default times as x = 2τ/β - 1, ascending and exactly symmetric."""
    times = Times.symmetric(points.time_points(expansion, size))
    return np.where(times.upper, 1 - 2 * times.distance, 2 * times.distance - 1)


def u_at(expansion: Expansion, size: int, x: Floats) -> Floats:
    """Orthonormal on [-1, 1], and exact for x as it is rounded in the file."""
    times = Times((1 - np.abs(x)) / 2, x > 0, np.zeros(len(x), bool))
    values: Floats = evaluation.u(expansion.u, np.arange(size), times) / math.sqrt(2)
    return values


def frequencies(expansion: Expansion, size: int, zeta: int) -> tuple[points.Integers, Any]:
    """The default reduced frequencies of both signs, and Û_l on them at β = 1."""
    n = points.both_signs(points.frequency_points(expansion, size, zeta))
    return n, evaluation.uhat(expansion.uhat[zeta], np.arange(size), n.astype(float), zeta)
