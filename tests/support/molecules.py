"""Small Hamiltonians made from scratch, and a plain NumPy solver for them."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import erf

import irjax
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


H4 = [0.0, 1.4, 3.3, 5.0]


def shared_bases(beta):
    """One Λ and one size for all light systems, so that they share compiled solvers."""
    return irjax.FiniteTempBasisSet(beta, 2**15 / beta, 1e-13)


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
    return molecule.Hamiltonian(
        c.T @ h @ c, v, ((n + 1) // 2, n // 2) if n % 2 else n, repulsion
    )


def rotated(system, up, down):
    """The same unrestricted system, with orbitals of its own for each spin."""
    c, h, v = np.array([up, down]), np.asarray(system.h), np.asarray(system.v)
    v = np.einsum("pqrs,api,aqj,brk,bsl->abijkl", v, c, c, c, c, optimize=True)
    return molecule.Hamiltonian(c.mT @ h @ c, v, system.n_electrons, system.constant)


def plain_solver(method, system, bases, mu=None, iterations=70):
    """The equations as printed, over spin orbitals and all frequencies, mixed linearly.

    Returns the energy, and the density matrix and μ of each spin.
    """
    n, beta, tau = system.n_orbitals, bases.beta, np.asarray(bases.tau)
    counts = np.broadcast_to(
        np.array(system.n_electrons) / (2 - np.ndim(system.n_electrons)), 2
    )
    h = block_diag(*np.broadcast_to(system.h, (2, n, n)))
    v = np.kron(np.einsum("ab,cd->abcd", np.eye(2), np.eye(2)), np.asarray(system.v))
    u = np.asarray(bases.basis_f.u(tau)).T
    uf, ub = (
        np.asarray(b.uhat(w)).T
        for b, w in ((bases.basis_f, bases.wn_f), (bases.basis_b, bases.wn_b))
    )
    at_end = -np.asarray(bases.basis_f.u(beta)) @ np.linalg.pinv(uf)
    iw = 1j * np.pi * bases.wn_f[:, None, None] / beta
    f_to_tau, f_to_wn, b_to_tau, b_to_wn = (
        target @ np.linalg.pinv(source)
        for source, target in ((uf, u), (u, uf), (ub, u), (u, ub))
    )

    like_h = np.asarray if np.iscomplexobj(h) else np.real

    def balance(spin):
        block = slice(spin * n, spin * n + n)
        poles = iw[:, 0] - np.linalg.eigvals((fock + sigma)[:, block, block])
        return brentq(
            lambda mu: (at_end @ (1 / (poles + mu))).sum().real - counts[spin], -4, 4
        )

    fock, sigma = h, np.zeros((len(iw), 2 * n, 2 * n))
    for _ in range(iterations):
        mus = np.array([balance(0), balance(1)]) if mu is None else np.broadcast_to(mu, 2)
        g_iw = np.linalg.inv(iw * np.eye(2 * n) + np.diag(np.repeat(mus, n)) - fock - sigma)
        rho, g = (like_h(np.tensordot(x, g_iw, 1)) for x in (at_end, f_to_tau))
        g_minus = -g[::-1]
        if method == "gf2":
            w = v - np.einsum("mjln->ljmn", v)
            path = ["einsum_path", (2, 3), (1, 3), (0, 2), (0, 1)]
            new = -np.einsum(
                "tkl,tqm,tnp,ikpq,ljmn->tij", g, g, g_minus, v, w, optimize=path
            )
        else:
            p = np.tensordot(b_to_wn, np.einsum("tjk,tli->tijkl", g, g_minus), 1)
            bare = v.reshape(4 * n * n, -1)
            w = (
                np.linalg.inv(np.eye(len(bare)) - bare @ p.reshape(-1, *bare.shape)) @ bare
                - bare
            )
            w = like_h(np.tensordot(b_to_tau, w, 1)).reshape(-1, *v.shape)
            new = -np.einsum("tlk,tilkj->tij", g, w)
        static = np.einsum("ijkl,lk->ij", v - np.einsum("ilkj->ijkl", v), rho)
        fock, sigma = (fock + h + static) / 2, (sigma + np.tensordot(f_to_wn, new, 1)) / 2

    dynamic = np.einsum("w,wij,wji", at_end, sigma, g_iw).real
    energy = float(system.constant) + (np.vdot(h + fock, rho).real + dynamic) / 2
    return energy, np.array([rho[:n, :n], rho[n:, n:]]), mus


def in_orbitals(system, c):
    """The same system in the orbitals that are the columns of c, which may overlap."""
    d, v = c.conj(), np.asarray(system.v)
    if v.ndim == 3:
        v = d.T @ v @ c
    else:
        v = np.einsum("pqrs,pi,qj,rk,sl->ijkl", v, d, c, d, c, optimize=True)
    h = d.T @ np.asarray(system.h) @ c
    return molecule.Hamiltonian(h, v, system.n_electrons, system.constant, overlap=d.T @ c)
