"""Fits to data with error bars."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import (
    Scalar,
    as_working,
    is_traced,
    matmul,
    nan_unless,
    required,
    rounding_of,
)
from irjax._checks import positive_scalar
from irjax.basis.abstract import AbstractBasis
from irjax.fitting.inputs import Noise, as_rows, checked_constraints, checked_noise
from irjax.linalg.constrained import Solution, constrained_lstsq
from irjax.linalg.contraction import checked_axis
from irjax.sampling.base import POINTS, Sampling, require_sampling


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class NoisyFit:
    """What `fit_noisy` returns.

    Attributes:
        coefficients: Along the axis on which the points were.
        covariance: Theirs, as [l, l'], or as [..., l, l'] if each element of the data had
            errors of its own. With regularization it includes what the data leaves open.
        chi2: χ² of each element, without the regularization.
        dof: What χ² should come to: the real numbers in the data, less those that the fit
            determines from it.
    """

    coefficients: jax.Array
    covariance: jax.Array
    chi2: jax.Array
    dof: jax.Array

    def __repr__(self) -> str:
        return f"NoisyFit(chi2={self.chi2}, dof={self.dof})"


def fit_noisy(
    sampling: Sampling,
    values: Any,
    axis: int = 0,
    *,
    errors: Any = None,
    covariance: Any = None,
    regularization: Scalar | None = None,
    moments: Any = None,
    constraints: Any = None,
) -> NoisyFit:
    """Minimise χ² + regularization · Σ_l |G_l / S_l|², under exact constraints.

    Args:
        sampling: On the times or frequencies of the data.
        values: The data, with the points along `axis`.
        errors: Standard deviations: one, one for each point, or one for each value. For
            complex data they are those of the real part and of the imaginary part alike.
        covariance: Instead of `errors`, a matrix over the n points, likewise for each part.
            With `positive_only` it may be 2n × 2n, over the real, then the imaginary parts.
        regularization: The weight of Σ_l |G_l / S_l|² = ∫ dω |ρ(ω)|². For a spectrum of
            unit weight, take about the width of its narrowest feature.
        moments: The first high-frequency moments [m_1, m_2, ...], each with the shape of the
            data at one point. `[1.0]` is the sum rule G(0⁺) + G(β⁻) = -1.
        constraints: A pair (c, d), for the further equations c @ G_l = d.
    """
    require_sampling(sampling)
    basis, values = sampling.basis, as_working(values, "The data")
    axis = checked_axis(values, axis, sampling._count, POINTS)
    noise = checked_noise(sampling, errors, covariance, values.shape, axis)
    values = jnp.moveaxis(values, axis, 0)
    others = values.shape[1:]
    c, d = checked_constraints(basis, moments, constraints, others)
    if sampling._is_half_axis and (jnp.iscomplexobj(c) or jnp.iscomplexobj(d)):
        raise ValueError(
            "With positive_only the coefficients are real, so moments and constraints must "
            "be too. Give real and imaginary parts as rows of their own."
        )
    required(
        jnp.isfinite(values).all() & jnp.isfinite(c).all() & jnp.isfinite(d).all(),
        lambda: "The data or the constraints hold NaN or infinity. Leave those points out.",
    )
    a, b = (
        as_rows(sampling, x) for x in (sampling._matrix(), values.reshape(len(values), -1))
    )
    penalty = _penalty(basis, regularization)
    if len(a) + len(penalty) + len(c) < basis.size:
        raise ValueError(
            f"There are too few points for {basis.size} coefficients. {_REMEDY}"
        )

    solution, chi2, dof = _solve(a, b, c, d, noise, penalty)
    valid = _require_determined(solution)
    shared = solution.covariance.ndim == 2
    x = solution.x.reshape(basis.size, *others)
    fit = NoisyFit(
        jnp.moveaxis(x, 0, axis),
        solution.covariance if shared else solution.covariance.reshape(*others, len(x), -1),
        chi2.reshape(others),
        dof if shared else dof.reshape(others),
    )
    fit = jax.tree.map(lambda field: nan_unless(valid, field), fit)
    _warn_of_misfit(fit)
    return fit


_REMEDY = "Give regularization, add points, or shorten the basis with basis[:n]."


def _penalty(basis: AbstractBasis, regularization: Scalar | None) -> jax.Array:
    """Rows that give √regularization ρ_l, up to a sign."""
    if regularization is None:
        return jnp.zeros((0, basis.size))
    ir, g_l = basis._ir_part(jnp.eye(basis.size))
    weight = positive_scalar(regularization, "regularization") ** 0.5
    return jnp.asarray(weight * g_l / ir.s[:, None])


@jax.jit
def _solve(
    a: jax.Array, b: jax.Array, c: jax.Array, d: jax.Array, noise: Noise, penalty: jax.Array
) -> tuple[Solution, jax.Array, jax.Array]:
    def fit(
        b: jax.Array, d: jax.Array, noise: Noise
    ) -> tuple[Solution, jax.Array, jax.Array]:
        white_a, white_b = noise.whiten(a), noise.whiten(b)
        zeros = jnp.zeros((len(penalty), b.shape[1]))
        solution = constrained_lstsq(
            jnp.vstack([white_a, penalty]), jnp.vstack([white_b, zeros]), c, d
        )
        residual = matmul(white_a, solution.x) - white_b
        left_to_penalty = jnp.sum(matmul(penalty, solution.covariance) * penalty).real
        determined = a.shape[1] - len(c) - left_to_penalty
        dof = (len(a) - determined) * (2 if jnp.iscomplexobj(residual) else 1)
        return solution, (residual * residual.conj()).real.sum(axis=0), dof

    if noise.errors is None or noise.errors.shape[1] == 1:
        return fit(b, d, noise)

    def fit_one(columns: Any) -> Any:
        b, d, errors = (column[:, None] for column in columns)
        return fit(b, d, Noise(errors, None))

    solution, chi2, dof = lax.map(fit_one, (b.T, d.T, noise.errors.T))
    return solution._replace(x=solution.x[..., 0].T), chi2, dof


def _require_determined(solution: Solution) -> Any:
    independent = required(
        solution.independent.all(),
        lambda: (
            "The constraints depend on one another, or one of them is empty. Remove those "
            "that follow from the others."
        ),
    )
    cond = lax.stop_gradient(solution.cond.max())
    # Beyond this, rounding errors would spoil the covariance as well as the coefficients.
    return independent & required(
        cond * rounding_of(cond) < 1e-3,
        lambda: (
            f"These points do not determine the coefficients: the condition number is "
            f"{cond:.1e}. {_REMEDY}"
        ),
    )


def _warn_of_misfit(fit: NoisyFit) -> None:
    if is_traced(fit):
        return
    # Far beyond chance, even if the points are somewhat correlated.
    excess = fit.chi2 - 2 * fit.dof - 10 * jnp.sqrt(2 * fit.dof + 2)
    if excess.max() > 0:
        chi2, dof = (
            x.ravel()[excess.argmax()] for x in jnp.broadcast_arrays(fit.chi2, fit.dof)
        )
        warnings.warn(
            f"The fit misses the data: χ² is {chi2:.4g} for {dof:.0f} degrees of freedom. "
            "Check the errors and the constraints, raise wmax or lower eps, or lower "
            "regularization.",
            RuntimeWarning,
            stacklevel=3,
        )
