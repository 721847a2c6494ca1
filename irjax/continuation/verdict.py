"""Whether a continuation fits its data, and if not, what to try."""

from typing import Any

import numpy as np

from irjax._arrays import working_rounding
from irjax.continuation.data import Data, flat_weights
from irjax.linalg import host
from irjax.linalg.host import xp

# Errors may be too small by a factor of two, or of three if they are an estimate.
_GIVEN, _ESTIMATED, _CHANCE = 4, 10, 30


def fits(data: Data, model: Any, noise: Any) -> Any:
    """Within the errors, or else to half the digits, all that a search is sure of."""
    limit = xp.where(xp.isnan(noise), _GIVEN, _ESTIMATED) * data.dof + _CHANCE
    chi2, points = data.chi2(model), data.values.shape[1] - data.kernel.moments
    return (chi2 <= limit) | (
        chi2 <= working_rounding() * xp.sum(data.white[:, :points] ** 2)
    )


def explain(data: Data, chi2: float, method: str) -> str:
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
    causes.append(f"the spectrum reaches beyond ω = {np.abs(data.grid).max():.4g}")
    if data.kernel.moments:
        causes.append("the moments are wrong")
    if data.kernel.times is None and data.offset is None:
        causes.append(
            "the data hold a constant, as a self-energy does, which needs constant=True"
        )
    if method == "poles":
        causes.append("there are too few poles, or a continuum, which needs maxent")
    return f"No positive spectrum fits: {found}. Perhaps {'; or '.join(causes)}."


def _has_opposite_sign(data: Data) -> bool:
    """The values of any two positive spectra point the same way."""
    with host.in_numpy():
        data = host.as_local(data)
        flat = data.whitened(data.kernel(data.grid) @ flat_weights(data.grid)[:, None])
        products = (flat[..., 0] * data.white)[: data.size]
    return bool(products[:, : products.shape[1] - data.kernel.moments].sum() < 0)
