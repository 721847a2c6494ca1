"""The tables of an expansion, on the device."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from irjax._arrays import einsum, freeze
from irjax.offline.expansion import Expansion
from irjax.offline.piecewise import FourierTable, Piecewise, next_legendre


class DevicePiecewise(Piecewise):
    """Sums its series in rolled loops, which compile and differentiate far faster."""

    def sum_series(self, local: Any, panel: Any) -> Any:
        def raise_order(pair: Any, k: Any) -> Any:
            return (next_legendre(k, local, *pair), pair[0]), pair[0]

        def add_term(total: Any, term: Any) -> Any:
            polynomial, coefficients = term
            return total + polynomial * coefficients[panel], None

        count, _, functions = self.coefficients.shape
        start = jnp.ones_like(local), jnp.zeros_like(local)
        _, polynomials = lax.scan(raise_order, start, jnp.arange(count, dtype=local.dtype))
        zero = jnp.zeros((len(local), functions), local.dtype)
        terms = polynomials, self.coefficients
        return lax.scan(add_term, zero, terms, reverse=True, unroll=8)[0]

    def combine_orders(self, matrix: Any) -> Any:
        return einsum("jk,kpl->jpl", matrix, self.coefficients)


class Tables(NamedTuple):
    """Named as in `Expansion`."""

    u: Piecewise
    v: Piecewise
    uhat: tuple[FourierTable, ...]


def freeze_tables(expansion: Expansion) -> Tables:
    uhat = tuple(FourierTable(low, DevicePiecewise(*tail)) for low, tail in expansion.uhat)
    return freeze(Tables(DevicePiecewise(*expansion.u), DevicePiecewise(*expansion.v), uhat))
