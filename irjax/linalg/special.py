"""Functions of numbers, for code that may run on the host."""

from typing import Any

from irjax.linalg.host import complex_of, stop_gradient, xp


def log_fermi(x: Any) -> Any:
    """ln f(x), with f(x) = 1/(eˣ + 1)."""
    return -xp.logaddexp(x, 0)


def fermi(x: Any) -> Any:
    return xp.exp(log_fermi(x))


def log_sum_exp(x: Any, where: Any = True) -> Any:
    x = xp.where(where, x, -xp.inf)
    peak = stop_gradient(xp.maximum(x.max(), xp.finfo(x.dtype).min))
    return peak + xp.log(xp.exp(x - peak).sum())


def reciprocal(z: Any) -> Any:
    """1/z. XLA's complex division guards against overflow, at several times the cost."""
    inverse_norm = 1 / (z.real**2 + z.imag**2)
    return complex_of(z.real * inverse_norm, -z.imag * inverse_norm)


def norm(x: Any, axis: Any = None) -> Any:
    return xp.linalg.norm(x, axis=axis)
