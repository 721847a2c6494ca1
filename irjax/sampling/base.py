"""What samplings in τ and in frequency share."""

import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import Scalar, as_inexact, real_dtype
from irjax._pytree import Frozen
from irjax.basis.finite_temp import FiniteTempBasis
from irjax.linalg.contraction import Contraction, checked_axis, freeze_contraction
from irjax.linalg.folding import Alternating, Folding
from irjax.linalg.least_squares import lstsq
from irjax.sampling.plan import Plan

POINTS = "sampling points"
_FUNCTIONS = "basis functions"


class Sampling(Frozen):
    """values[k] = Σ_l A[k, l] coefficients[l], and its least-squares inverse."""

    _leaves: ClassVar[tuple[str, ...]] = ("basis", "_evaluation", "_fit")
    _static: ClassVar[tuple[str, ...]] = ("_plan",)
    _beta_power: ClassVar[float]  # A is β to this power times a dimensionless matrix
    basis: FiniteTempBasis
    _evaluation: Contraction
    _fit: Contraction | None  # None if the points are traced or cannot determine a fit
    _plan: Plan | None  # None if the points are traced

    def evaluate(self, al: Any, axis: int = 0) -> jax.Array:
        """The values on the sampling points, from the coefficients along `axis`."""
        return self._evaluation(al, axis, self.basis.beta, _FUNCTIONS)

    def fit(self, ax: Any, axis: int = 0) -> jax.Array:
        """The coefficients, from the values on the sampling points along `axis`."""
        self._require_fit()
        if self._fit is not None:
            return self._fit(ax, axis, self.basis.beta, POINTS)
        matrix = self._evaluation.factors[0] * self.basis.beta**self._beta_power
        ax = as_inexact(ax, "The data")
        axis = checked_axis(ax, axis, len(matrix), POINTS)
        return jnp.moveaxis(lstsq(matrix, jnp.moveaxis(ax, axis, 0)), 0, axis)

    @property
    def cond(self) -> Scalar:
        """The condition number of A; infinite if there are too few points."""
        if self._plan is not None:
            return self._plan.cond
        matrix = jax.lax.stop_gradient(self._evaluation.factors[0])
        return jnp.linalg.cond(matrix) if len(matrix) >= self.basis.size else np.inf

    def __repr__(self) -> str:
        points = self._evaluation.factors[0].shape[-2]
        return f"{type(self).__name__}({self.basis!r}, {points} points)"

    def _set_plan(self, basis: FiniteTempBasis, plan: Plan) -> None:
        coefficients, power = Alternating(basis.size), self._beta_power
        evaluation = freeze_contraction((plan.matrix,), coefficients, plan.folding, power)
        fit = None
        if plan.fit_factors is not None:
            fit = freeze_contraction(plan.fit_factors, plan.folding, coefficients, -power)
        self._set(basis=basis, _plan=plan, _evaluation=evaluation, _fit=fit)

    def _fit_then(
        self, matrix: Any, target: Folding | None, beta_power: float
    ) -> Contraction:
        """The fit followed by a host matrix, multiplied out in float64."""
        assert self._plan is not None
        assert self._plan.fit_factors is not None
        for factor in reversed(self._plan.fit_factors):
            matrix = matrix @ factor
        power = beta_power - self._beta_power
        return freeze_contraction((matrix,), self._plan.folding, target, power)

    def _remedy_for_bad_points(self) -> str:
        return "Add points, use the default ones, or shorten the basis with basis[:n]."

    def _require_fit(self) -> None:
        plan = self._plan
        # A fit that loses half the digits deserves a warning, in either precision.
        if plan is None or plan.fit_cond**2 * np.finfo(real_dtype()).eps < 1:
            return
        problem = (
            f"These {len(plan.matrix)} sampling points have rank {plan.rank} for "
            f"{self.basis.size} basis functions, and condition number {plan.cond:.1e}"
        )
        remedy = self._remedy_for_bad_points()
        if plan.fit_factors is None:
            raise ValueError(f"{problem}, so they cannot determine a fit. {remedy}")
        warnings.warn(
            f"{problem}: a fit magnifies errors that much. {remedy}",
            RuntimeWarning,
            stacklevel=3,
        )


def require_basis(basis: Any) -> None:
    if not isinstance(basis, FiniteTempBasis):
        raise TypeError(
            f"Expected a FiniteTempBasis, got {type(basis).__name__}. From a "
            "FiniteTempBasisSet, take basis_f or basis_b."
        )


def require_point_list(points: Any) -> None:
    if points.ndim != 1 or not points.size:
        raise ValueError(
            f"sampling_points must be a flat list of at least one point, but has "
            f"shape {points.shape}."
        )


def require_distinct(points: Any) -> None:
    # 0.0 and -0.0 are different times.
    labelled = np.stack([points, np.signbit(points)], axis=1)
    unique, counts = np.unique(labelled, axis=0, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"The sampling point {unique[counts.argmax(), 0]} appears more than once. "
            "Remove the duplicates."
        )
