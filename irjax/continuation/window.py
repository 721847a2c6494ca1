"""An ω_max for data that come without one."""

import numpy as np

from irjax.continuation.data import Data
from irjax.continuation.kernel import default_grid
from irjax.linalg import host

_NARROWEST = 8.0  # Λ


def sufficient_wmax(data: Data) -> float:
    """Twice the narrowest window that fits about as well as any. `data` is in NumPy."""
    from scipy.optimize import nnls

    beta, widest = float(data.kernel.beta), float(data.grid[-1])
    windows = widest / 2 ** np.arange(max(1, 1 + np.log2(beta * widest / _NARROWEST) // 1))
    chi2 = []
    with host.in_numpy():
        for wmax in windows:
            grid = wmax * default_grid(beta * wmax)[::2]
            rows = data.whitened(data.kernel(grid))[0]
            # A triangle with the same χ² is quicker.
            rows = np.asarray(np.linalg.qr(np.column_stack([rows, data.white[0]]), mode="r"))
            lengths = np.linalg.norm(rows[:, :-1], axis=0) + np.finfo(float).tiny
            chi2.append(
                nnls(rows[:, :-1] / lengths, rows[:, -1], maxiter=100 * len(grid))[1] ** 2
            )
        # The grid itself limits the fit.
        margin = 10 * max(1, min(chi2) / data.dof) + 1e-10 * np.sum(
            data.white[0, : data.points] ** 2
        )
    return min(widest, 2 * windows[np.array(chi2) <= min(chi2) + margin].min())
