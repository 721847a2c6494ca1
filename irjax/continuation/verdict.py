"""Whether a continuation fits its data, and if not, what to try."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from irjax._arrays import working_rounding
from irjax.continuation.data import Data, flat_weights
from irjax.continuation.inputs import Inputs
from irjax.linalg.host import xp

# Errors may be too small by a factor of two, or of three if they are an estimate.
_GIVEN, _ESTIMATED, _CHANCE = 4, 10, 30
_OUTLIER = 7  # errors
_LOUD = 0.05  # of the largest value


def fits(data: Data, model: Any, noise: Any) -> Any:
    """Within the errors, or else to half the digits, all that a search is sure of."""
    limit = xp.where(xp.isnan(noise), _GIVEN, _ESTIMATED) * data.dof + _CHANCE
    chi2 = data.chi2(model)
    return (chi2 <= limit) | _is_nearly_exact(data, chi2)


def _is_nearly_exact(data: Data, chi2: Any) -> Any:
    points = data.values.shape[1] - data.kernel.moments
    return chi2 <= working_rounding() * xp.sum(data.white[:, :points] ** 2)


def doubts(inputs: Inputs, fitted: Any, chi2: float) -> Iterator[str]:
    """About a fit that has passed. All is in NumPy."""
    data, noise = inputs.data, float(inputs.noise)
    if inputs.ignored > _OUTLIER:
        yield (
            "G(τ) must be real, or a Hermitian matrix. The rest, which is "
            f"{inputs.ignored:.0f} times the errors, was ignored. Fill in both triangles."
        )
    if noise > _LOUD * np.abs(data.values).max():
        yield (
            f"The noise is estimated as {noise:.2g}, which is much for these data. If it is "
            "less, the spectrum may reach beyond ω_max. Give errors to tell."
        )
    if _is_nearly_exact(data, chi2):
        return
    misfit = _misfit(data, fitted)
    expected = data.dof * (1.5 if np.isnan(noise) else 4) + 5 * np.sqrt(2 * data.dof)
    if chi2 > expected or misfit.max() > _OUTLIER * (1 if np.isnan(noise) else 1.5):
        yield (
            f"The fit is poor: χ² is {chi2:.3g} for {int(data.dof)} numbers, and "
            f"{_place(data, int(misfit.argmax()))} is off by {misfit.max():.0f} errors. "
            "Sharp peaks may be artefacts. Check that point, the errors and ω_max."
        )


def _misfit(data: Data, fitted: Any) -> Any:
    return np.abs(data.whitened((data.values - fitted)[..., None])).max(axis=(0, 2))


def _place(data: Data, row: int) -> str:
    kernel = data.kernel
    if row >= data.values.shape[1] - kernel.moments:
        return "a moment"
    if kernel.times is None:
        return f"ν = {np.append(kernel.frequencies, kernel.imaginary)[row]:.4g}"
    return f"τ = {kernel.beta * (kernel.times.fraction() - kernel.times.negative)[row]:.4g}"


def explain(data: Data, fitted: Any, chi2: float, method: str) -> str:
    found = f"χ² is {chi2:.3g} for {int(data.dof)} numbers"
    if _has_opposite_sign(data):
        return (
            f"No positive spectrum fits: {found}, and the data have the opposite sign. "
            "irjax takes G(z) = ∫ dω A(ω)/(z - ω), so G(τ) is negative, also for bosons. "
            "Pass minus the data."
        )
    if chi2 <= _GIVEN * data.dof + _CHANCE:
        return (
            f"The search for the {method} has not converged, though {found}. Raise errors."
        )
    causes = ["the errors are too small", "β or the statistics is wrong"]
    causes.append(
        f"the worst point, {_place(data, _misfit(data, fitted).argmax())}, is wrong"
    )
    causes.append(f"the spectrum reaches beyond ω = {np.abs(data.grid).max():.4g}")
    if data.kernel.moments:
        causes.append("the moments are wrong")
    if data.kernel.times is None and data.offset is None:
        causes.append(
            "the data hold a constant, as a self-energy does, which needs constant=True"
        )
    if method == "poles":
        causes.append("there are too few poles, or a continuum, which needs maxent")
    else:
        causes.append("there are sharp levels, which need poles")
    return f"No positive spectrum fits: {found}. Perhaps {'; or '.join(causes)}."


def _has_opposite_sign(data: Data) -> bool:
    """The values of any two positive spectra point the same way."""
    flat = data.whitened(data.kernel(data.grid) @ flat_weights(data.grid)[:, None])
    products = (flat[..., 0] * data.white)[: data.size]
    return bool(products[:, : products.shape[1] - data.kernel.moments].sum() < 0)
