"""Whether coefficients decay with the singular values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import as_inexact, is_traced, rounding_of
from irjax._checks import positive_number
from irjax._pytree import Frozen
from irjax.basis.abstract import AbstractBasis, require_basis
from irjax.fitting.causes import ADVICE, likely_cause
from irjax.linalg.contraction import checked_axis
from irjax.offline.expansion import Expansion
from irjax.sampling.base import FUNCTIONS

# G_l / S_l may grow this much from the peak of G_l on, as for a pole at ±ω_max.
_MARGIN = 30


class Diagnosis(Frozen):
    """The verdict of `diagnose`. Printing it gives the cause and the remedy.

    Attributes:
        ok: Whether `tail` is at most `limit`.
        tail: The last coefficients, relative to the largest.
        limit: The most that a spectrum inside the window would leave there.
    """

    _leaves = ("ok", "tail", "limit", "_worst")
    _static = ("_expansion", "_zeta")
    ok: jax.Array
    tail: jax.Array
    limit: jax.Array
    _worst: jax.Array  # the coefficients of the element with the largest tail
    _expansion: Expansion
    _zeta: int

    @property
    def cause(self) -> str | None:
        """The likely one: "wmax", "constant", "noise" or "not finite"; None if ok.

        It is worked out on the host, so read it outside jit. After vmap, it is that of
        the worst case.
        """
        if is_traced(self):
            raise TypeError("Return the diagnosis from jit or vmap, then read its cause.")
        case = self._worst_case()
        return None if case.ok else likely_cause(case._worst, self._expansion, self._zeta)

    def __bool__(self) -> bool:
        return bool(self.ok.all())

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self._described(self.cause)

    def _described(self, cause: str | None) -> str:
        case = self._worst_case()
        if cause is None:
            return (
                f"The IR coefficients fall to {case.tail:.1e} of their peak, as they should."
            )
        if cause == "not finite":
            return ADVICE[cause]
        return (
            f"The IR coefficients fall only to {case.tail:.1e} of their peak, and should "
            f"reach {case.limit:.1e}. {ADVICE[cause]}"
        )

    def __repr__(self) -> str:
        return f"Diagnosis(ok={self.ok}, tail={self.tail}, limit={self.limit})"

    def _worse_of(self, other: "Diagnosis") -> "Diagnosis":
        ours = jnp.isnan(self.tail) | (self._excess >= other._excess)
        worse: Diagnosis = jax.tree.map(lambda a, b: jnp.where(ours, a, b), self, other)
        return worse

    @property
    def _excess(self) -> jax.Array:
        return self.tail / self.limit

    def _worst_case(self) -> "Diagnosis":
        host = jax.tree.map(np.asarray, self)
        index = np.unravel_index(np.argmax(host._excess), host.ok.shape)
        case: Diagnosis = jax.tree.map(lambda x: x[index], host)
        return case


def diagnose(
    basis: AbstractBasis, coefficients: Any, axis: int = 0, *, tol: float | None = None
) -> Diagnosis:
    """Check that the coefficients along `axis` decay as fast as the singular values.

    If they do not, the function is outside the basis and every transform of it is wrong.
    The other axes are judged together, against the largest coefficient of all.

    Args:
        basis: An IR basis, or one built on it.
        tol: A tail below this passes in any case. By default it is the level of
            rounding errors: 1e-12, or 1e-5 for single precision.
    """
    require_basis(basis)
    coefficients = as_inexact(coefficients, "The coefficients")
    axis = checked_axis(coefficients, axis, basis.size, FUNCTIONS)
    if not coefficients.size:
        raise ValueError(f"There is nothing to diagnose in shape {coefficients.shape}.")
    if tol is None:
        tol = 1e-12 if rounding_of(coefficients) < 1e-12 else 1e-5
    ir, g_l = basis._ir_part(jnp.moveaxis(jax.lax.stop_gradient(coefficients), axis, 0))
    tail, limit, worst = _measure(g_l, ir.significance, positive_number(tol, "tol"))
    return Diagnosis._make(
        ok=tail <= limit,
        tail=tail,
        limit=limit,
        _worst=worst,
        _expansion=ir._expansion,
        _zeta=ir._zeta,
    )


@jax.jit
def _measure(g_l: jax.Array, s: jax.Array, tol: Any) -> tuple[jax.Array, ...]:
    g_l = jax.lax.stop_gradient(g_l).reshape(len(s), -1)
    finite, size = jnp.isfinite(g_l).all(), jnp.abs(g_l)
    envelope = size.max(axis=1)
    envelope = envelope / jnp.maximum(envelope.max(), jnp.finfo(size.dtype).tiny)
    # The first half says how large the spectrum is. Either parity may be absent.
    peak = jnp.argmax(envelope[: max(2, len(s) // 2)])
    limit = jnp.maximum(_MARGIN * envelope[peak] * s[-2:].max() / s[peak], tol)
    worst = g_l[:, jnp.argmax(size[-2:].max(axis=0))] + 0j
    tail = envelope[-2:].max()
    return jnp.where(finite, tail, jnp.nan), limit, jnp.where(finite, worst, jnp.nan)
