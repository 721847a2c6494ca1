"""The local spectrum of a DMFT result, as the commands show it."""

from typing import Any

import numpy as np

from irjax import continuation
from irjax._arrays import working_rounding
from irjax.embedding.dmft_result import DmftResult
from irjax.sampling.matsubara import MatsubaraSampling

_ERROR = 1e-5


def local_spectrum(result: DmftResult, orbital: int | None = None) -> continuation.Continuum:
    """Of one spin: in one orbital, or else in all together."""
    g: Any = np.asarray(result.g_iw)
    g = g[:, None] if g.ndim == 1 else np.diagonal(g, axis1=1, axis2=2)
    g = g if orbital is None else g[:, [orbital]]
    # A closer fit would resolve the levels of the bath, which are not the lattice's.
    share = max(_ERROR, 1e3 * working_rounding(), min(float(result._misfit) / 10, 1e-3))
    error = share * np.abs(g.sum(axis=1)).max()
    error += 10 * float(result.residual) * np.sum(np.abs(g) ** 2, axis=1).max()
    wn = MatsubaraSampling(result.basis, positive_only=True)
    return continuation.maxent(wn, g.sum(axis=1), errors=float(error), moments=[g.shape[1]])
