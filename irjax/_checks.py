"""Checks of scalar arguments, with errors that name the cause and the remedy."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import (
    Scalar,
    as_inexact,
    freeze,
    is_traced,
    nan_unless,
    real_dtype,
    required,
    rounding_of,
)
from irjax._derivatives import values_of

_PACKAGES = "molecule", "crystal", "lattice", "embedding", "eliashberg", "exchange"


def positive_number(value: Any, name: str) -> float:
    """A concrete, finite and positive float."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the size of arrays, so it cannot be traced. Build the "
            "basis outside jit, grad and vmap; inside them, use rescale(beta)."
        )
    array = np.asarray(value)
    if array.shape or not (array.dtype.kind in "iuf" or type(value) is int):
        raise TypeError(f"{name} must be one real number, got {value!r}.")
    if not (math.isfinite(value) and float(value) > 0):
        raise ValueError(f"{name} must be positive and finite, got {float(value)}.")
    return float(value)


def positive_scalar(value: Any, name: str) -> Scalar:
    """Like `positive_number`, but may be traced; a bad traced value becomes NaN."""
    if not is_traced(value):
        return positive_number(value, name)
    if jnp.ndim(value) or jnp.iscomplexobj(value):
        raise TypeError(
            f"{name} must be one real number, got shape {jnp.shape(value)} and dtype "
            f"{jnp.result_type(value)}. Use jax.vmap for several values."
        )
    value = jnp.asarray(value, real_dtype())
    checked: Scalar = nan_unless(jnp.isfinite(value) & (value > 0), value)
    return checked


def finite_real(values: Any, name: str) -> jax.Array:
    """An array of the working precision. Traced values are not inspected."""
    values = as_inexact(values, name)
    if jnp.iscomplexobj(values):
        raise TypeError(
            f"{name} must be real, but has dtype {values.dtype}. If its imaginary part is "
            "only rounding, pass the real part."
        )
    if is_traced(values):
        return jnp.asarray(values, real_dtype())
    host = np.asarray(values, np.float64)
    if not np.isfinite(host).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return jnp.asarray(freeze(host))


def real_number(value: Any, name: str) -> jax.Array:
    number = finite_real(value, name)
    if number.shape:
        raise ValueError(
            f"{name} must be one number, but has shape {number.shape}. Use jax.vmap for "
            "several values."
        )
    return number


def inspected(
    values: jax.Array, test: Callable[..., Any], problem: str, *others: Any
) -> jax.Array:
    """The values if they pass. If not, an error; or NaN, where the verdict is traced."""
    arguments = values_of((values, *others))
    with jax.ensure_compile_time_eval():
        valid = test(*(arguments if is_traced(arguments) else map(np.asarray, arguments)))
    required(valid, problem)
    return nan_unless(valid, values) if is_traced(valid) else values


def checked_hermitian(h: Any, problem: str) -> jax.Array:
    """In the working precision, if it is finite and Hermitian to half the digits."""
    return inspected(
        jnp.asarray(h, jnp.result_type(h, real_dtype())) if is_traced(h) else freeze(h),
        lambda h: abs(h - h.conj().mT).max() <= rounding_of(h) ** 0.5 * abs(h).max(),
        problem,
    )


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, got {value!r}.") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}.")
    return number


def type_name(value: Any) -> str:
    """As a user writes it: several packages have a Result, or a Hamiltonian."""
    kind = value if isinstance(value, type) else type(value)
    root, _, inner = kind.__module__.partition(".")
    package = inner.partition(".")[0]
    is_public = root == "irjax" and package in _PACKAGES
    return (f"{package}." if is_public else "irjax." * (package == "custom")) + kind.__name__


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def require_type(value: Any, kind: Any, demand: str, remedy: str = "") -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{demand}, got {type_name(value)}. {remedy}".rstrip())


def matsubara_indices(values: Any, name: str, parity: int | None = None) -> Any:
    """Concrete integers that stand for frequencies, in units of π/β."""
    if is_traced(values):
        raise TypeError(
            f"{name} decides which frequencies are sampled, so it may not be traced. Give "
            "it as Python's or NumPy's integers."
        )
    n = np.asarray(values)
    is_whole = n.dtype.kind in "iu" or not n.size
    if not is_whole or np.abs(n).max(initial=0) > 1e12:
        raise ValueError(
            f"{name} must be integers up to 1e12, for the frequencies π{name}/β; got {n}."
        )
    if parity is not None and (n % 2 != parity).any():
        kind = ("even, since π{0}/β is bosonic", "odd, since π{0}/β is fermionic")[parity]
        raise ValueError(f"{name} must be {kind.format(name)}; got {n}.")
    return n.astype(np.int64)
