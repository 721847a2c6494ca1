"""Default sampling points: the sign changes of the first function left out.

An augmented basis may need more points than the expansion has functions. The further
ones continue the grid towards short times and high frequencies.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irjax.offline.double_double import Floats
from irjax.offline.expansion import MIN_EPS, Expansion
from irjax.offline.piecewise import Piecewise

Integers = NDArray[np.int64]

_PROBES_PER_PANEL = 64
_NEWTON_STEPS = 6
# Below this fraction of its peak, the sign of a spare function is not trusted.
_SIGN_FLOOR = 1e-4


@lru_cache(maxsize=256)
def time_points(expansion: Expansion, count: int) -> tuple[float, ...]:
    """The roots of u_count in (0, 1/2], ascending. The others are their mirror images."""
    if count > expansion.size(MIN_EPS):
        fewer = time_points(expansion, count - 2)
        return (fewer[0] / 4, *fewer)
    roots = _roots(expansion.u.select([count]), count, skip=-1)
    return (*roots, 0.5) if count % 2 else roots


@lru_cache(maxsize=256)
def energy_points(expansion: Expansion, count: int) -> tuple[float, ...]:
    """All roots of v_count in (-Λ, Λ), ascending."""
    roots = _roots(expansion.v.select([count]), count, skip=0)
    return (*(-w for w in roots[::-1]), *[0.0] * (count % 2), *roots)


@lru_cache(maxsize=256)
def frequency_points(expansion: Expansion, count: int, zeta: int) -> tuple[int, ...]:
    """Reduced frequencies n ≥ 0, ascending. With -n, they number count or count + 1.

    They are the last frequencies before each sign change of the first purely
    imaginary û_l with l ≥ count.
    """
    order = imaginary_order(count, zeta)
    if order > expansion.size(MIN_EPS) + 1:
        fewer = frequency_points(expansion, count - 2, zeta)
        return (*fewer, 3 * fewer[-1])
    table = expansion.uhat[zeta].select([order])
    highest = 1e3 * (expansion.lambda_ + order**2)
    return sign_changes(
        lambda n: table.evaluate(n, np.array([True]))[:, 0], order, zeta, highest, 2000
    )


def both_signs(non_negative: tuple[int, ...]) -> Integers:
    n = np.array(non_negative, np.int64)
    return np.concatenate([-n[n > 0][::-1], n])


def imaginary_order(count: int, zeta: int) -> int:
    return count + (count + zeta + 1) % 2


def sign_changes(
    function: Callable[[Floats], Floats],
    order: int,
    zeta: int,
    highest: float,
    probe_count: int,
) -> tuple[int, ...]:
    """The last reduced frequency before each sign change of a transform of this order."""

    def amplitude(index: Integers) -> Floats:
        return function(2.0 * index + zeta)

    probes = np.unique(np.geomspace(1, highest, probe_count).astype(np.int64)) - zeta
    size = np.abs(amplitude(probes))
    probes = probes[np.argmax(size > _SIGN_FLOOR * size.max()) :]
    below, above = _brackets(amplitude, probes)
    sign = np.sign(amplitude(below))
    while np.any(above - below > 1):
        middle = (below + above) // 2
        same = np.sign(amplitude(middle)) == sign
        below, above = np.where(same, middle, below), np.where(same, above, middle)

    # Where û_l is too small to trust, its sign changes are at the first frequencies.
    expected = (order + 1) // 2
    indices = np.concatenate([np.arange(min(probes[0], expected - len(below))), below])
    _check_count(len(indices), expected)
    return tuple((2 * indices + zeta).tolist())


def _roots(function: Piecewise, order: int, skip: int) -> tuple[float, ...]:
    """Roots inside the table. Probe `skip` is the centre, where odd functions vanish."""
    knots, slope = function.knots, function.derivative()
    steps = np.arange((len(knots) - 1) * _PROBES_PER_PANEL + 1) / _PROBES_PER_PANEL
    probes = np.delete(np.interp(steps, np.arange(len(knots)), knots), skip)
    below, above = _brackets(lambda x: function.evaluate(x)[:, 0], probes)
    _check_count(len(below), order // 2)
    x = (below + above) / 2
    for _ in range(_NEWTON_STEPS):
        x = np.clip(x - (function.evaluate(x) / slope.evaluate(x))[:, 0], below, above)
    return tuple(x.tolist())


def _brackets(function: Callable[[Any], Floats], probes: Any) -> tuple[Any, Any]:
    changes = np.flatnonzero(np.diff(function(probes) > 0))
    return probes[changes], probes[changes + 1]


def _check_count(found: int, expected: int) -> None:
    if found != expected:
        raise ArithmeticError(
            f"Found {found} sign changes of a basis function that has {expected}. "
            "This is a fault in irjax; a slightly different wmax should avoid it."
        )
