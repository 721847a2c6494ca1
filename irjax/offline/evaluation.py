"""From dimensionless tables on half intervals to U_l(τ), V_l(ω) and Û_l(iν).

Each function takes a vector of orders l and a vector of points, and returns
[point, l]. `xp` is NumPy on the host and jax.numpy on the device.
"""

from types import ModuleType
from typing import Any

import numpy as np

from irjax.offline.piecewise import FourierTable, Piecewise


def u(
    table: Piecewise,
    orders: Any,
    tau: Any,
    beta: Any,
    zeta: int,
    derivative: int = 0,
    xp: ModuleType = np,
) -> Any:
    """U_l(τ) = u_l(τ/β) / √β, with U_l(β - τ) = (-1)^l U_l(τ) and U_l(-τ) = ∓U_l(β - τ)."""
    negative = xp.signbit(tau)
    tau = xp.where(negative, -tau, tau)
    upper = tau > beta / 2
    # β - τ is exact here, whereas 1 - τ/β would lose Λ roundings.
    t = xp.where(upper, beta - tau, tau) / beta
    values = _differentiated(table, orders, derivative, xp).evaluate(t, xp)
    values = _mirrored(values, upper != negative, orders + derivative, xp)
    values = xp.where(negative[:, None], (-1) ** zeta * values, values)
    return values * beta ** (-0.5 - derivative)


def v(
    table: Piecewise,
    orders: Any,
    omega: Any,
    beta: Any,
    derivative: int = 0,
    xp: ModuleType = np,
) -> Any:
    """V_l(ω) = √β v_l(βω), with V_l(-ω) = (-1)^l V_l(ω)."""
    negative = omega < 0
    w = beta * xp.where(negative, -omega, omega)
    values = _differentiated(table, orders, derivative, xp).evaluate(w, xp)
    values = _mirrored(values, negative, orders + derivative, xp)
    return values * beta ** (0.5 + derivative)


def uhat(
    table: FourierTable, orders: Any, n: Any, beta: Any, zeta: int, xp: ModuleType = np
) -> Any:
    """Û_l(iπn/β) = √β ∫₀¹ dt e^{iπnt} u_l(t), for reduced frequencies held as floats."""
    imaginary = (orders + zeta) % 2 == 1
    amplitudes = table.select(orders).evaluate(n, imaginary, xp) * beta**0.5
    return xp.where(imaginary, 1j * amplitudes, amplitudes)


def _differentiated(
    table: Piecewise, orders: Any, derivative: int, xp: ModuleType
) -> Piecewise:
    table = table.select(orders)
    for _ in range(derivative):
        table = table.derivative(xp)
    return table


def _mirrored(values: Any, mirror: Any, parity: Any, xp: ModuleType) -> Any:
    return xp.where(mirror[:, None] & (parity % 2 == 1), -values, values)
