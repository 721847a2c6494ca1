"""Green's functions of single poles, in closed form."""

import numpy as np


def pole_iw(basis, n, omega):
    """[n, pole], for the spectral weight of the logistic kernel."""
    omega = np.where(np.abs(omega) < 1e-100, 1e-100, omega)  # the limit, for bosons
    weight = np.tanh(basis.beta * omega / 2) if basis.statistics == "B" else 1
    return weight / (1j * np.pi * np.asarray(n)[:, None] / basis.beta - omega)


def pole_tau(beta, tau, omega, complement=None):
    """[τ, pole]. `complement` is β - τ, if it is known more exactly than τ gives it."""
    tau = np.asarray(tau)[:, None]
    complement = beta - tau if complement is None else np.asarray(complement)[:, None]
    distance = np.where(omega > 0, tau, complement)
    return -np.exp(-distance * np.abs(omega)) / (1 + np.exp(-beta * np.abs(omega)))


def pole_on_default_times(sampling, omega):
    """The default grid is symmetric, so its mirror image is the exact β - τ."""
    tau = np.asarray(sampling.tau)
    return pole_tau(sampling.basis.beta, tau, omega, tau[::-1])


def poles_across(basis):
    lowest = min(1e-3 / basis.beta, 1e-3 * basis.wmax)
    omega = np.r_[np.geomspace(lowest, basis.wmax, 300), np.linspace(lowest, basis.wmax, 50)]
    return np.r_[-omega, omega]


def pole_l(basis, omega):
    """The IR coefficients [l, pole]."""
    return -np.asarray(basis.s)[:, None] * np.asarray(basis.v(omega))
