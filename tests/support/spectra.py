"""Spectra with closed forms, and noisy data from them."""

from functools import cache

import numpy as np
from scipy.special import wofz

import irjax

BETA, WMAX = 20.0, 5.0
OMEGA = np.linspace(-4, 4, 161)
Z = OMEGA + 0.1j


@cache
def matsubara(statistics="F", positive_only=True):
    basis = irjax.FiniteTempBasis(statistics, BETA, WMAX, 1e-13)
    return irjax.MatsubaraSampling(basis, positive_only=positive_only)


def gaussian(z, centre, width):
    return -1j * np.sqrt(np.pi / 2) / width * wofz((z - centre) / (width * 2**0.5))


def two_peaks(z):
    return 0.4 * gaussian(z, -1.2, 0.5) + 0.6 * gaussian(z, 0.8, 0.4)


def odd_peaks(z):
    """A(ω) = ω times two Gaussians."""
    return z * (gaussian(z, 1.0, 0.4) + gaussian(z, -1.0, 0.4)) / 2 - 1


VECTORS = np.linalg.qr(np.array([[1, 0.3j], [0.5, 1 - 0.4j], [-0.2j, 0.7]]))[0]
PROJECTORS = VECTORS[:, :, None] * VECTORS.conj()[:, None]


def matrix_peaks(z):
    return np.tensordot([gaussian(z, x, 0.5) for x in (-1.3, 0.1, 1.2)], PROJECTORS, (0, 0))


def pole_sum(z, energies, residues):
    return np.tensordot(1 / (z[:, None] - np.asarray(energies)), residues, 1)


def noisy(values, errors, seed=0):
    normal = np.random.default_rng(seed).normal(size=(2, *np.shape(values)))
    return values + errors * (
        normal[0] + 1j * normal[1] if np.iscomplexobj(values) else normal[0]
    )


def on_axis(sampling, g):
    """Also at negative frequencies."""
    nu = np.array(sampling.frequencies)
    values = g(1j * np.abs(nu))
    adjoint = values.conj().swapaxes(1, -1) if values.ndim > 1 else values.conj()
    return np.where(nu < 0, adjoint.T, values.T).T


def score(found, exact):
    """∫|A - A_exact| / ∫|A_exact|, at a broadening of 0.1."""
    ours, theirs = (
        g.imag if g.ndim == 1 else g - g.conj().mT for g in (np.asarray(found(Z)), exact(Z))
    )
    return np.abs(ours - theirs).sum() / np.abs(theirs).sum()
