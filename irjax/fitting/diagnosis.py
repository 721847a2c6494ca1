"""Whether coefficients decay with the singular values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import as_inexact, is_traced, matmul, rounding_of
from irjax._checks import positive_number
from irjax._pytree import Frozen
from irjax.basis.abstract import AbstractBasis, require_basis
from irjax.fitting.causes import ADVICE, ir_projection, likely_cause
from irjax.linalg.contraction import checked_axis
from irjax.sampling.base import FUNCTIONS

# G_l / S_l may grow this much from the peak of G_l on, as for a pole at ±ω_max.
_MARGIN = 30
# A limit above this would let nearly anything pass.
_BLIND = 0.1
# A tail that is too small to matter to a solver, even with a finer basis.
_NEGLIGIBLE_TAIL = 1e-7


class Diagnosis(Frozen):
    """The verdict of `diagnose`. Printing it gives the cause and the remedy.

    Attributes:
        ok: Whether `tail` is at most `limit`, in a basis long enough to tell.
        tail: The last coefficients, relative to the largest.
        limit: The most that a spectrum inside the window would leave there.
    """

    _leaves = ("ok", "tail", "limit", "_worst")
    _static = ("_basis_structure",)
    ok: jax.Array
    tail: jax.Array
    limit: jax.Array
    _worst: jax.Array  # the coefficients of the element with the largest tail
    _basis_structure: Any

    @property
    def cause(self) -> str | None:
        """The likely one: "wmax", "constant", "noise", "too short" or "not finite".

        It is None if all is well, and is worked out on the host, so read it outside jit.
        After vmap, it is that of the worst case.
        """
        if is_traced(self):
            raise TypeError("Return the diagnosis from jit or vmap, then read its cause.")
        case = self._worst_case()
        if case._has_decayed:
            return None if case.ok else "too short"
        if np.isnan(case.tail):
            return "not finite"
        return likely_cause(case._worst, self._basis_structure)

    def __bool__(self) -> bool:
        return bool(self.ok.all())

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self._described(self.cause)

    def __repr__(self) -> str:
        return f"Diagnosis(ok={self.ok}, tail={self.tail}, limit={self.limit})"

    def _described(self, cause: str | None) -> str:
        case = self._worst_case()
        if cause is None:
            return (
                f"The IR coefficients fall to {case.tail:.1e} of their peak, as they should."
            )
        if cause in ("not finite", "too short"):
            return ADVICE[cause]
        return (
            f"The IR coefficients fall only to {case.tail:.1e} of their peak, and should "
            f"reach {case.limit:.1e}. {ADVICE[cause]}"
        )

    @property
    def _has_decayed(self) -> jax.Array:
        return self.tail <= self.limit

    @property
    def _badness(self) -> jax.Array:
        return self.tail / self.limit + ~self.ok

    def _worse_of(self, other: "Diagnosis") -> "Diagnosis":
        ours = jnp.isnan(self.tail) | (self._badness >= other._badness)
        worse: Diagnosis = jax.tree.map(lambda a, b: jnp.where(ours, a, b), self, other)
        return worse

    def _worst_case(self) -> "Diagnosis":
        host = jax.tree.map(np.asarray, self)
        index = np.unravel_index(np.argmax(host._badness), host.ok.shape)
        case: Diagnosis = jax.tree.map(lambda x: x[index], host)
        return case


def diagnose(
    basis: AbstractBasis, coefficients: Any, axis: int = 0, *, tol: float | None = None
) -> Diagnosis:
    """Check that the coefficients along `axis` decay as fast as the singular values.

    If they do not, the function is outside the basis and every transform of it is wrong.
    The other axes are judged together, against the largest coefficient of all.

    Args:
        basis: An IR basis or its default DLR, augmented or not.
        tol: A tail below this passes in any case. By default it is the level of
            rounding errors: 1e-12, or 1e-5 for single precision.
    """
    require_basis(basis)
    ir = basis._ir
    if ir is None or not basis._has_ir_frame:
        raise TypeError(
            "Polynomials, and poles of your own, give coefficients that decay whatever was "
            "fitted. Fit the data in a FiniteTempBasis, and diagnose that."
        )
    coefficients = as_inexact(coefficients, "The coefficients")
    axis = checked_axis(coefficients, axis, basis.size, FUNCTIONS)
    if not coefficients.size:
        raise ValueError(f"There is nothing to diagnose in shape {coefficients.shape}.")
    if tol is None:
        tol = 1e-12 if rounding_of(coefficients) < 1e-12 else 1e-5

    g_l = jnp.moveaxis(basis._to_frame(coefficients, axis), axis, 0).reshape(basis.size, -1)
    constants = g_l[np.array(basis._instantaneous, int)]
    if basis.size > ir.size:
        g_l = matmul(ir_projection(basis), g_l)
    verdict = _measure(g_l, constants, ir.significance, positive_number(tol, "tol"))
    return Diagnosis._make(**verdict, _basis_structure=jax.tree.structure(basis))


def diagnose_solution(basis: AbstractBasis, g_l: jax.Array, sigma_l: jax.Array) -> Diagnosis:
    """The worse of the two."""
    tol = max(_NEGLIGIBLE_TAIL, 100 * rounding_of(g_l))
    return diagnose(basis, g_l, tol=tol)._worse_of(diagnose(basis, sigma_l, tol=tol))


def telling_columns(x_l: jax.Array) -> jax.Array:
    """The elements with the largest peak and the largest tail, which decide a diagnosis.

    They are picked by masks, as indexing would gather an array that is split over devices.
    """
    x_l, axes = jax.lax.stop_gradient(x_l), tuple(range(1, x_l.ndim))
    index = jnp.arange(x_l[0].size).reshape(x_l.shape[1:])

    def column(part: jax.Array) -> jax.Array:
        size = jnp.nan_to_num(jnp.abs(part), nan=jnp.inf).max(axis=0)
        chosen = index.max(where=size == size.max(), initial=0)
        return x_l.sum(axes, where=index == chosen)

    return jnp.stack([column(x_l), column(x_l[-2:])], axis=1)


@jax.jit
def _measure(g_l: jax.Array, constants: jax.Array, s: jax.Array, tol: Any) -> dict[str, Any]:
    g_l, constants = jax.lax.stop_gradient((g_l, constants))
    size = jnp.abs(g_l)
    # A constant in frequency leaves its rounding errors in the other coefficients.
    largest = jnp.abs(jnp.vstack([g_l, constants])).max()
    envelope = size.max(axis=1) / jnp.maximum(largest, jnp.finfo(size.dtype).tiny)
    # The first half says how large the spectrum is. Either parity may be absent.
    peak = jnp.argmax(envelope[: max(2, len(s) // 2)])
    predicted = _MARGIN * envelope[peak] * s[-2:].max() / s[peak]
    tail = jnp.where(jnp.isfinite(g_l).all(), envelope[-2:].max(), jnp.nan)
    return {
        "ok": (tail <= tol) | ((tail <= predicted) & (predicted < _BLIND)),
        "tail": tail,
        "limit": jnp.maximum(predicted, tol),
        "_worst": g_l[:, jnp.argmax(size[-2:].max(axis=0))] + 0j,
    }
