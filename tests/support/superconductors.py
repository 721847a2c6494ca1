"""Spectra, and slow solutions of the Eliashberg equations on uniform frequencies."""

import numpy as np
from scipy.optimize import brentq
from scipy.signal import fftconvolve
from scipy.sparse.linalg import LinearOperator, eigs

KELVIN = 0.08617333262  # meV


def peaks(top, *modes, points=120):
    """ω and α²F up to `top`, from Gaussians (centre, width, λ)."""
    omega, alpha2f = np.linspace(0, top, points), 0
    for centre, width, coupling in modes:
        shape = omega * np.exp(-(((omega - centre) / width) ** 2) / 2)
        alpha2f = alpha2f + coupling / 2 * shape * omega / np.trapezoid(shape, omega)
    return omega, alpha2f


NIOBIUM_LIKE = peaks(32, (14, 3, 0.6), (23, 1.5, 0.35))
HYDRIDE_LIKE = peaks(260, (25, 6, 0.4), (110, 25, 1.5), (190, 20, 0.6))
ALUMINIUM_LIKE = peaks(42, (21, 4, 0.24), (35, 1.5, 0.17))


def coupling(spectrum, nu):
    """λ(iν), as [ν, *bands]."""
    omega, alpha2f = spectrum
    nu = np.reshape(nu, (-1, *[1] * alpha2f.ndim))
    return np.trapezoid(2 * omega * alpha2f / (omega**2 + nu**2 + 1e-300), omega)


def convolved(kernel, values, sign):
    """Σ_j Σ_m kernel[|n - m|, i, j] values[m, j], where values(-ω) = sign values(ω)."""
    values = np.concatenate([sign * values[::-1], values])
    kernel = np.concatenate([kernel[len(values) // 2 - 1 : 0 : -1], kernel])
    return fftconvolve(kernel, values[:, None], "valid", axes=0).sum(-1)


def largest_eigenvalue(operator, shape):
    size = np.prod(shape)
    matrix = LinearOperator(
        (size, size), lambda v: operator(v.reshape(shape)).ravel(), dtype=float
    )
    start = np.random.default_rng(0).uniform(size=size)
    return eigs(matrix, 1, which="LR", v0=start, tol=1e-11)[0][0].real


def relaxed(step, x, mixing=0.5):
    for _ in range(5000):
        image = step(*x)
        if max(np.abs(a - b).max() for a, b in zip(x, image, strict=True)) < 1e-11:
            return image
        x = [a + mixing * (b - a) for a, b in zip(x, image, strict=True)]
    raise AssertionError("The reference has not converged.")


class DenseIsotropic:
    """With the frequencies up to `reach` meV."""

    def __init__(self, spectrum, mu_star, cutoff, temperature, reach):
        self.pi_t = np.pi * KELVIN * temperature
        self.mu_star = np.atleast_2d(mu_star)
        n = np.arange(max(64, int(reach / (2 * self.pi_t))))[:, None]
        self.omega = (2 * n + 1) * self.pi_t
        self.weights = np.clip(cutoff / (2 * self.pi_t) - n, 0, 1)
        nu = 2 * self.pi_t * np.arange(2 * len(n))
        self.kernel = coupling(spectrum, nu).reshape(-1, *self.mu_star.shape)
        total = self.kernel[: len(n)].sum(-1)
        self.z = 1 + (2 * np.cumsum(total, 0) - total[0]) / (2 * n + 1)

    def pairing(self, f):
        repulsion = 2 * self.mu_star @ (self.weights * f).sum(0)
        return self.pi_t * (convolved(self.kernel, f, 1) - repulsion)

    def eigenvalue(self):
        return largest_eigenvalue(
            lambda phi: self.pairing(phi / (self.z * self.omega)), self.z.shape
        )

    def gap(self):
        """Z and Δ."""

        def step(_, delta):
            root = np.hypot(self.omega, delta)
            change = convolved(self.kernel, self.omega / root - 1, -1)
            z = self.z + self.pi_t * change / self.omega
            return z, self.pairing(delta / root) / z

        return relaxed(step, (self.z, 10 / (1 + (self.omega / 20) ** 2) + 0 * self.z))


def dense_tc(spectrum, mu_star, cutoff, guess, reach):
    def excess(temperature):
        return DenseIsotropic(spectrum, mu_star, cutoff, temperature, reach).eigenvalue() - 1

    return brentq(excess, 0.9 * guess, 1.1 * guess, rtol=1e-9)


class DenseStates:
    """`terms` lists pairs (matrix, spectrum), whose products add up to K_ij(iν)."""

    def __init__(self, energies, weights, terms, coulomb, temperature, count, filling=None):
        self.t, self.energies, self.weights = KELVIN * temperature, energies, weights
        self.omega = np.pi * self.t * (2 * np.arange(count)[:, None] + 1)
        nu = 2 * np.pi * self.t * np.arange(2 * count)
        self.terms = [(m * weights, coupling(s, nu)[:, None, None]) for m, s in terms]
        self.coulomb, self.filling = coulomb * weights, filling

    def attraction(self, values, sign):
        total = 0
        for matrix, shape in self.terms:
            x = np.concatenate([sign * values[::-1], values]) @ matrix.T
            kernel = np.concatenate([shape[len(values) - 1 : 0 : -1, 0], shape[:, 0]])
            total = total - self.t * fftconvolve(kernel, x, "valid", axes=0)
        return total

    def summed(self, values, amplitude, xi):
        """T Σ values, whose tail is amplitude/(ω² + ξ²)."""
        rest = values - amplitude / (self.omega**2 + xi**2)
        return 2 * self.t * rest.sum(0) + amplitude * np.tanh(xi / (2 * self.t)) / (2 * xi)

    def pairing(self, phi, theta, mu):
        """The last row of φ is its limit at infinite frequency."""
        f = phi[:-1] / theta
        constant = -self.coulomb @ self.summed(f, phi[-1], self.energies - mu)
        return np.vstack([self.attraction(f, 1) + constant, constant])

    def theta(self, z, shift, mu, phi=0):
        return (self.omega * z) ** 2 + (self.energies - mu + shift) ** 2 + phi**2

    def solve(self, gap=0.0):
        """Z, χ, μ and φ."""

        def step(z, shift, mu, phi):
            def excess(mu):
                xi = self.energies - mu
                level = (xi + shift) / self.theta(z, shift, mu, phi[:-1])
                return (
                    np.sum(self.weights * (1 - 2 * self.summed(level, xi, xi)))
                    - self.filling
                )

            if self.filling is not None:
                mu = np.array(brentq(excess, mu - 301, mu + 300, xtol=1e-13))
            theta = self.theta(z, shift, mu, phi[:-1])
            return (
                1 + self.attraction(self.omega * z / theta, -1) / self.omega,
                -self.attraction((self.energies - mu + shift) / theta, 1),
                mu,
                self.pairing(phi, theta, mu) if gap else phi,
            )

        zero = 0 * self.omega * self.energies
        phi = np.vstack([gap / (1 + (self.omega / 20) ** 2) + zero, zero[0]])
        return relaxed(step, (1 + zero, zero, np.zeros(()), phi), 0.8)

    def eigenvalue(self, z, shift, mu, phi):
        theta = self.theta(z, shift, mu)
        return largest_eigenvalue(lambda phi: self.pairing(phi, theta, mu), phi.shape)
