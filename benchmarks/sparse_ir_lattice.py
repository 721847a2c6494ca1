"""Second order and FLEX with NumPy and sparse-ir, as their users write them."""

import numpy as np
import sparse_ir
from scipy.optimize import brentq

AXES = (1, 2)


class Samplings:
    """With `half`, the loop uses the positive frequencies and real FFTs, as irjax does."""

    def __init__(self, beta: float, wmax: float, eps: float, half: bool = False) -> None:
        fermions = sparse_ir.FiniteTempBasis("F", beta, wmax, eps=eps)
        bosons = sparse_ir.FiniteTempBasis(
            "B", beta, wmax, eps=eps, sve_result=fermions.sve_result
        )
        self.tau = sparse_ir.TauSampling(fermions)
        self.tau_b = sparse_ir.TauSampling(bosons, self.tau.sampling_points)
        self.wn = sparse_ir.MatsubaraSampling(fermions, positive_only=half)
        self.wn_b = sparse_ir.MatsubaraSampling(bosons, positive_only=half)
        self.iw = 1j * np.pi / beta * self.wn.sampling_points[:, None, None]
        self.before_zero, self.half = -fermions.u(beta), half

    def to_rt(self, x: np.ndarray, bosonic: bool = False) -> np.ndarray:
        wn, tau = (self.wn_b, self.tau_b) if bosonic else (self.wn, self.tau)
        if self.half:
            return np.fft.rfftn(tau.evaluate(wn.fit(x).real), axes=AXES, norm="forward")
        return np.fft.fftn(tau.evaluate(wn.fit(x)), axes=AXES, norm="forward")

    def to_kw(self, x: np.ndarray, bosonic: bool = False) -> np.ndarray:
        wn, tau = (self.wn_b, self.tau_b) if bosonic else (self.wn, self.tau)
        inverse = np.fft.irfftn if self.half else np.fft.ifftn
        return wn.evaluate(tau.fit(inverse(x, axes=AXES, norm="forward")))


def second_order(dispersion: np.ndarray, u: float, s: Samplings) -> np.ndarray:
    """The steps of the paper's listing, without its second copy of the last transform."""
    shape, points = dispersion.shape, dispersion.size
    g = s.tau.evaluate(s.wn.fit(1 / (s.iw[:, 0] - dispersion.ravel())))
    g = np.fft.fftn(g.reshape(-1, *shape), axes=AXES).reshape(-1, points)
    sigma = s.wn.evaluate(s.tau.fit(u * u * g * g * g[::-1]))
    return np.fft.ifftn(sigma.reshape(-1, *shape), axes=AXES) / points**2


def flex(
    dispersion: np.ndarray, u: float, filling: float, s: Samplings, mixing: float, tol: float
) -> tuple[float, float, int]:
    """μ, the Stoner factor and the iterations. While Uχ₀ is too large, U is scaled down."""
    sigma, mu = np.zeros((len(s.iw), *dispersion.shape), complex), 0.0
    static, reach = np.flatnonzero(s.wn_b.sampling_points == 0)[0], 4.0
    for iteration in range(1, 2000):
        inverse = s.iw - dispersion - sigma

        def excess(mu: float, inverse: np.ndarray = inverse) -> float:
            local = (1 / (inverse + mu)).mean(axis=AXES)
            return 2 * (s.before_zero @ s.wn.fit(local)).real - filling

        mu = brentq(excess, mu - reach, mu + reach, xtol=tol / 100)
        g = s.to_rt(1 / (inverse + mu))
        chi0 = s.to_kw(g * g[::-1], bosonic=True)
        stoner = u * chi0[static].real.max()
        ladder = u * min(1, 0.98 / stoner) * chi0
        v = u**2 * chi0 * (1.5 / (1 - ladder) + 0.5 / (1 + ladder) - 1)
        change = s.to_kw(s.to_rt(v, bosonic=True) * g) - sigma
        residual = max(np.abs(change.real).max(), np.abs(change.imag).max())
        if residual <= tol and stoner < 0.98:
            return mu, stoner, iteration
        sigma, reach = sigma + mixing * change, min(4.0, 10 * residual)
    raise RuntimeError("Linear mixing has not converged.")
