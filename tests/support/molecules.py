"""Small Hamiltonians made from scratch, and a plain NumPy solver for them."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf

from irjax import molecule

# STO-6G for hydrogen: Hehre, Stewart and Pople (1969).
EXPONENTS = [35.52322122, 6.513143725, 1.822142904, 0.625955266, 0.243076747, 0.100112428]
WEIGHTS = [
    0.00916359628,
    0.04936149294,
    0.1685383049,
    0.3705627997,
    0.4164915298,
    0.1303340841,
]


def hydrogen_chain(positions):
    """Hydrogen atoms on a line, at positions in bohr, in Löwdin orbitals."""
    z, n = np.asarray(positions, float), len(positions)
    alpha, centre = np.tile(EXPONENTS, n), np.repeat(z, 6)
    p = alpha[:, None] + alpha
    reduced, separation = alpha[:, None] * alpha / p, (centre[:, None] - centre) ** 2
    middle = (alpha[:, None] * centre[:, None] + alpha * centre) / p
    overlap = (np.pi / p) ** 1.5 * np.exp(-reduced * separation)

    def potential(exponent, distance):
        distance = np.abs(distance) + 1e-100
        return erf(np.sqrt(exponent) * distance) / distance

    h = overlap * reduced * (3 - 2 * reduced * separation)
    h -= overlap * sum(potential(p, middle - nucleus) for nucleus in z)
    pp, mm = p[:, :, None, None], middle[:, :, None, None]
    v = overlap[:, :, None, None] * overlap * potential(pp * p / (pp + p), mm - middle)

    c = np.kron(np.eye(n), np.array(WEIGHTS)[:, None]) * (2 * alpha[:, None] / np.pi) ** 0.75
    values, vectors = np.linalg.eigh(c.T @ overlap @ c)
    c = c @ (vectors / np.sqrt(values)) @ vectors.T
    v = np.einsum("pqrs,pi,qj,rk,sl->ijkl", v, c, c, c, c, optimize=True)
    repulsion = sum(1 / abs(a - b) for i, a in enumerate(z) for b in z[:i])
    return molecule.Hamiltonian(c.T @ h @ c, v, n, repulsion)


def plain_solver(method, system, bases, iterations=80):
    """The equations as printed: all n⁴ indices, all frequencies, linear mixing.

    Returns the energy, the spin-summed density matrix and μ.
    """
    h, v, n = np.asarray(system.h), np.asarray(system.v), system.n_orbitals
    beta, tau = bases.beta, np.asarray(bases.tau)
    u = np.asarray(bases.basis_f.u(tau)).T
    uf, ub = (
        np.asarray(b.uhat(w)).T
        for b, w in ((bases.basis_f, bases.wn_f), (bases.basis_b, bases.wn_b))
    )
    at_end = -np.asarray(bases.basis_f.u(beta)) @ np.linalg.pinv(uf)
    iw = 1j * np.pi * bases.wn_f[:, None, None] / beta

    def move(x, source, target):
        return np.tensordot(target @ np.linalg.pinv(source), x, 1)

    def green(mu):
        return np.linalg.inv((iw + mu) * np.eye(n) - fock - sigma)

    def excess(mu):
        return 2 * np.einsum("w,wii", at_end, green(mu)).real - system.n_electrons

    fock, sigma = h, np.zeros((len(iw), n, n))
    for _ in range(iterations):
        mu = brentq(excess, -4, 4, xtol=1e-14)
        g_iw = green(mu)
        rho, g = np.tensordot(at_end, g_iw, 1).real, move(g_iw, uf, u).real
        g_minus = -g[::-1]
        if method == "gf2":
            w = 2 * v - np.einsum("mjln->ljmn", v)
            new = -np.einsum(
                "tkl,tqm,tnp,ikpq,ljmn->tij", g, g, g_minus, v, w, optimize=True
            )
        else:
            p = move(2 * np.einsum("til,tjk->tijkl", g, g_minus), u, ub)
            p = np.einsum("wqpsr->wpqrs", p).reshape(-1, n * n, n * n)
            bare = v.reshape(n * n, n * n)
            w = np.linalg.inv(np.eye(n * n) - bare @ p) @ bare - bare
            new = -np.einsum("tlk,tilkj->tij", g, move(w, ub, u).real.reshape(-1, *v.shape))
        static = np.einsum("ijkl,kl->ij", 2 * v - np.einsum("ilkj->ijkl", v), rho)
        fock, sigma = (fock + h + static) / 2, (sigma + move(new, u, uf)) / 2

    dynamic = np.einsum("w,wij,wji", at_end, sigma, g_iw).real
    return float(system.constant) + np.sum((h + fock) * rho) + dynamic, 2 * rho, mu
