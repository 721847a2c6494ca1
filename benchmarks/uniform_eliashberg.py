"""The peer: the Eliashberg equations on uniform frequencies, with SciPy's FFTs.

It has the economies that irjax has: real arrays on the positive frequencies alone, real
transforms on every core, Anderson mixing and Arnoldi's method. The Coulomb sum has its
tail in closed form.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, eigs

KELVIN = 0.08617333262  # meV


class Uniform:
    """K(q, iν) = kernel(q) λ(iν) at μ = 0, on `count` frequencies of both signs."""

    def __init__(self, energies, kernel, spectrum, coulomb, temperature, count):
        self.t, self.energies, self.half = KELVIN * temperature, energies, count // 2
        self.omega = np.pi * self.t * (2 * np.arange(self.half)[:, None, None] + 1)
        self.kernel, self.coulomb = (fft.rfft2(x / x.size).real for x in (kernel, coulomb))
        omega, alpha2f = spectrum
        nu = 2 * np.pi * self.t * np.arange(self.half + 1)[:, None]
        coupling = np.trapezoid(2 * omega * alpha2f / (omega**2 + nu**2 + 1e-300), omega)
        self.coupling = -self.t * fft.dct(coupling, 1)[:, None, None]
        self.applications = 0

    def in_space(self, kernel: np.ndarray, values: np.ndarray) -> np.ndarray:
        values = fft.rfft2(values, workers=-1)
        values *= kernel
        return fft.irfft2(values, self.energies.shape, overwrite_x=True, workers=-1)

    def attraction(self, values: np.ndarray, odd: bool) -> np.ndarray:
        there, back = (fft.dst, fft.idst) if odd else (fft.dct, fft.idct)
        values = there(values, axis=0, overwrite_x=True, workers=-1)
        values *= self.coupling[1:] if odd else self.coupling[:-1]
        values = self.in_space(self.kernel, values)
        return back(values, axis=0, overwrite_x=True, workers=-1)

    def normal_step(self, x: np.ndarray) -> np.ndarray:
        """x is Z and χ."""
        omega_z, xi = self.omega * x[0], self.energies + x[1]
        pair = 1 / (omega_z**2 + xi**2)
        z = 1 + self.attraction(omega_z * pair, odd=True) / self.omega
        return np.stack([z, -self.attraction(xi * pair, odd=False)])

    def normal_state(self, tol: float, unit: float) -> tuple[np.ndarray, int]:
        """The tolerance is for Z, and for χ over `unit`."""
        start = np.zeros((2, self.half, *self.energies.shape))
        start[0] = 1
        scale = np.array([1, 1 / unit]).reshape(2, 1, 1, 1)
        return anderson(self.normal_step, start, scale, tol)

    def eigenvalue(self, x: np.ndarray, tol: float) -> float:
        pair = 1 / ((self.omega * x[0]) ** 2 + (self.energies + x[1]) ** 2)
        xi = np.maximum(np.abs(self.energies), 1e-9)
        tail = np.arctan(xi / (2 * np.pi * self.t * self.half)) / (np.pi * xi)

        def operator(vector: np.ndarray) -> np.ndarray:
            self.applications += 1
            phi = vector.reshape(pair.shape)
            f = pair * phi
            constant = self.in_space(self.coulomb, 2 * self.t * f.sum(0) + tail * phi[-1])
            return (self.attraction(f, odd=False) - constant).ravel()

        matrix = LinearOperator((pair.size,) * 2, operator, dtype=float)
        noise = np.random.default_rng(0).uniform(size=self.energies.shape)
        start = (noise / (1 + (self.omega / 15) ** 2)).ravel()
        return eigs(matrix, 1, which="LR", v0=start, tol=tol, return_eigenvectors=False)[
            0
        ].real


def anderson(step: Callable, x: np.ndarray, scale, tol: float, depth: int = 8):
    images, errors = np.zeros((2, depth, x.size))
    overlaps = np.zeros((depth, depth))
    for count in range(200):
        image, slot, used = step(x), count % depth, min(count + 1, depth)
        images[slot], errors[slot] = image.ravel(), (scale * (image - x)).ravel()
        if np.abs(errors[slot]).max() <= tol:
            return image, count + 1
        overlaps[slot, :used] = overlaps[:used, slot] = errors[:used] @ errors[slot]
        sizes = np.sqrt(np.diag(overlaps)[:used])
        cosines = overlaps[:used, :used] / np.outer(sizes, sizes)
        weights = np.linalg.lstsq(cosines, 1 / sizes, 1e-13)[0] / sizes
        x = (weights / weights.sum() @ images[:used]).reshape(x.shape)
    raise RuntimeError("The peer has not converged.")
