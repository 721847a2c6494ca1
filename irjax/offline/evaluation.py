"""From tables on half intervals to u_l(t), v_l(w) and û_l(n), all at β = 1.

Each function takes a vector of orders l and a vector of points, and returns
[point, l]. `xp` is NumPy on the host and jax.numpy on the device.
"""

from types import ModuleType
from typing import Any

import numpy as np

from irjax.offline.piecewise import FourierTable, Piecewise
from irjax.offline.times import Times


def u(
    table: Piecewise, orders: Any, times: Times, derivative: int = 0, xp: ModuleType = np
) -> Any:
    """u_l(t) on [0, 1], with u_l(1 - t) = (-1)^l u_l(t)."""
    values = _differentiated(table, orders, derivative, xp).evaluate(times.distance, xp)
    return mirrored(values, times.upper, orders + derivative, xp)


def v(
    table: Piecewise, orders: Any, w: Any, derivative: int = 0, xp: ModuleType = np
) -> Any:
    """v_l(w), with v_l(-w) = (-1)^l v_l(w)."""
    table = _differentiated(table, orders, derivative, xp)
    return mirrored(
        table.evaluate(xp.where(w < 0, -w, w), xp), w < 0, orders + derivative, xp
    )


def uhat(table: FourierTable, orders: Any, n: Any, zeta: int, xp: ModuleType = np) -> Any:
    """∫₀¹ dt e^{iπnt} u_l(t), for reduced frequencies held as floats."""
    imaginary = (orders + zeta) % 2 == 1
    amplitudes = table.select(orders).evaluate(n, imaginary, xp)
    return xp.where(imaginary, 1j * amplitudes, amplitudes)


def mirrored(values: Any, mirror: Any, parity: Any, xp: ModuleType) -> Any:
    """Flip the sign of the odd functions at the mirrored points."""
    return xp.where(mirror[:, None] & (parity % 2 == 1), -values, values)


def _differentiated(
    table: Piecewise, orders: Any, derivative: int, xp: ModuleType
) -> Piecewise:
    table = table.select(orders)
    for _ in range(derivative):
        table = table.derivative(xp)
    return table
