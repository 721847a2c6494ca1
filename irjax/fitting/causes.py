"""Why coefficients fail to decay.

Each cause leaves its own patterns in them. The coefficients are modelled as a spectrum
inside the window plus a random mixture of one set of patterns, and the likeliest set wins.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from irjax.offline import points, poles
from irjax.offline.expansion import Expansion
from irjax.offline.frame import ir_frame
from irjax.offline.times import Times

ADVICE = {
    "wmax": "Most likely wmax does not cover the spectrum: raise wmax, say tenfold.",
    "constant": (
        "Most likely there is a term that is constant in frequency, such as Hartree-Fock, "
        "or weight far beyond wmax. Subtract the constant or add MatsubaraConst to the "
        "basis; if there is none, raise wmax."
    ),
    "noise": (
        "Most likely the data is noisy, or has few digits. Use fit_noisy with error bars "
        "and regularization, or a basis whose eps is near the noise."
    ),
    "not finite": "The coefficients hold NaN or infinity. Check the data that was fitted.",
}

# The patterns are those of the default points, so they match other fits only this well.
_MISMATCH = 1e-3


def likely_cause(g_l: Any, expansion: Expansion, zeta: int) -> str:
    g_l = np.asarray(g_l, np.complex128)
    if not np.isfinite(g_l).all():
        return "not finite"
    g_l, s = g_l / np.abs(g_l).max(), expansion.s[: len(g_l)] / expansion.s[0]
    floor = _MISMATCH * np.abs(g_l[-2:]).max() + 1e-15
    spectra = [np.hypot(weight * s, floor) for weight in (10.0, 1.0, 1e-2, 1e-4, 0.0)]
    scores = [
        (max(_log_likelihood(g_l, spread, patterns) for spread in spectra), cause)
        for cause, patterns in _patterns(expansion, len(g_l), zeta)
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
def _patterns(expansion: Expansion, size: int, zeta: int) -> list[tuple[str, Any]]:
    """Each cause, with the coefficients [l, pattern] that fits of it have."""
    frame = ir_frame(expansion, size, zeta)
    times = Times.symmetric(points.time_points(expansion, size))
    n = points.both_signs(points.frequency_points(expansion, size, zeta)).astype(float)
    norms = np.linalg.norm(frame.uhat(n), axis=1)
    from_times = np.linalg.inv(frame.u(times))
    from_frequencies = np.linalg.pinv(frame.uhat(n) / norms[:, None]) / norms

    def poles_up_to(reach: float) -> Any:
        """Beyond the window, or at high temperature beyond 1/β, by up to this factor."""
        w = (expansion.lambda_ + 1) * np.geomspace(1, reach, 30)[1:] - 1
        w = np.concatenate([-w, w])
        in_time = poles.in_time(expansion.kernel, w, times)
        in_frequency = poles.in_frequency(expansion.kernel, w, 1j * np.pi * n, zeta)
        patterns = np.hstack([from_times @ in_time, from_frequencies @ in_frequency])
        return patterns / np.maximum(np.linalg.norm(patterns, axis=0), 1e-100)

    return [
        ("constant", from_frequencies.sum(axis=1, keepdims=True)),
        *(("wmax", poles_up_to(reach)) for reach in (2, 6, 100)),
        ("noise", np.eye(size)),
        ("noise", from_times),
        ("noise", from_frequencies),
    ]
