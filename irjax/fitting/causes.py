"""Why coefficients fail to decay.

Each cause leaves its own patterns in them. The coefficients are modelled as a spectrum
inside the window plus a random mixture of one set of patterns, and the likeliest set wins.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from irjax.basis.abstract import AbstractBasis
from irjax.basis.augmented import AugmentedBasis
from irjax.basis.derived import ir_basis
from irjax.offline import points, poles, polynomials
from irjax.sampling.plan import default_tau_plan, matsubara_plan

ADVICE = {
    "wmax": "Most likely wmax does not cover the spectrum: raise wmax, say tenfold.",
    "constant": (
        "Most likely there is a term that is constant in frequency, such as Hartree-Fock, "
        "or weight far beyond wmax. Subtract the constant or add MatsubaraConst to the "
        "basis; if there is none, raise wmax."
    ),
    "noise": (
        "Most likely the data is noisy, or has few digits. Give fit_noisy a regularization, "
        "or use a basis whose eps is near the noise."
    ),
    "too short": (
        "The basis has too few functions to tell whether wmax covers the spectrum. Check "
        "once with a lower eps, or a larger wmax."
    ),
    "not finite": "The coefficients hold NaN or infinity. Check the data that was fitted.",
}

# The patterns are those of the default points, so they match other fits only this well.
_MISMATCH = 1e-3


def ir_projection(basis: AbstractBasis) -> Any:
    """From the coefficients of the frame to the IR coefficients of G(τ)."""
    ir = ir_basis(basis)
    assert ir is not None
    matrix = np.eye(ir.size, basis.size, basis.size - ir.size)
    for l, extra in enumerate(basis._extras if isinstance(basis, AugmentedBasis) else ()):
        if extra._parity is not None:  # these are the first two Legendre polynomials
            overlaps, _ = polynomials.ir_conversions(
                polynomials.LEGENDRE, 2, ir._expansion, ir.size
            )
            matrix[:, l] = overlaps[:, extra._parity]
    return matrix


def likely_cause(g_l: Any, basis_structure: Any) -> str:
    singular_values, causes = _patterns(basis_structure)
    g_l = np.asarray(g_l, np.complex128)
    g_l, s = g_l / np.abs(g_l).max(), singular_values / singular_values[0]
    floor = _MISMATCH * np.abs(g_l[-2:]).max() + 1e-15
    spectra = [np.hypot(weight * s, floor) for weight in (10.0, 1.0, 1e-2, 1e-4, 0.0)]
    scores = [
        (max(_log_likelihood(g_l, spread, patterns) for spread in spectra), cause)
        for cause, patterns in causes
    ]
    return max(scores)[1]


def _log_likelihood(g_l: Any, spread: Any, patterns: Any) -> float:
    """For the covariance diag(spread²) + b² patterns patternsᴴ, at the best b."""
    left, strengths, _ = np.linalg.svd(patterns / spread[:, None])
    strengths = np.pad(strengths / strengths[0], (0, len(g_l) - len(strengths)))
    variances = 1 + np.outer(np.geomspace(1, 1e12, 49), strengths) ** 2
    squares = np.abs(left.conj().T @ (g_l / spread)) ** 2
    misfit = (squares / variances + np.log(variances)).sum(axis=1).min()
    return float(-misfit - 2 * np.log(spread).sum())


@lru_cache(maxsize=8)
def _patterns(basis_structure: Any) -> tuple[Any, list[tuple[str, Any]]]:
    """The singular values, and each cause with the coefficients [l, pattern] of its fits."""
    # The static part of a basis is all that its default plans need.
    basis = basis_structure.unflatten([None] * basis_structure.num_leaves)
    ir, frame, count = ir_basis(basis), basis._frame, basis._default_point_count
    assert ir is not None
    kernel, projection = ir._expansion.kernel, ir_projection(basis)

    n = points.both_signs(basis._frequency_points(count))
    from_frequencies = matsubara_plan(frame, tuple(n.tolist()), False, True).after_fit(
        projection
    )
    in_time = (
        None
        if basis._instantaneous
        else default_tau_plan(frame, basis._time_points(count), True)
    )

    def poles_up_to(reach: float) -> Any:
        """Beyond the window, or at high temperature beyond 1/β, by up to this factor."""
        w = (ir.lambda_ + 1) * np.geomspace(1, reach, 30)[1:] - 1
        w = np.concatenate([-w, w])
        patterns = from_frequencies @ poles.in_frequency(kernel, w, 1j * np.pi * n, ir._zeta)
        if in_time and in_time.times:
            fitted = in_time.after_fit(projection) @ poles.in_time(kernel, w, in_time.times)
            patterns = np.hstack([patterns, fitted])
        return patterns / np.maximum(np.linalg.norm(patterns, axis=0), 1e-100)

    causes = [("wmax", poles_up_to(reach)) for reach in (2, 6, 100)]
    causes += [("noise", np.eye(ir.size)), ("noise", from_frequencies)]
    if in_time:
        constant = from_frequencies.sum(axis=1, keepdims=True)
        causes += [("noise", in_time.after_fit(projection)), ("constant", constant)]
    return ir._expansion.s[: ir.size], causes
