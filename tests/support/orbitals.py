"""Models of several orbitals."""

import numpy as np

import irjax
from irjax import lattice


def small_bases(beta=2.0):
    """One Λ and one size for all, so that they share compiled solvers."""
    return irjax.FiniteTempBasisSet(beta, 128 / beta, 1e-13)


def pnictide(side=4, u=4.0, j=0.5, t4=-0.85, **keywords):
    """The two orbitals of Raghu et al., Phys. Rev. B 77, 220503."""
    one, swap = np.eye(2), 1 - np.eye(2)
    hoppings = {(1, 0): np.diag([-1, 1.3]), (0, 1): np.diag([1.3, -1])}
    hoppings |= {(1, 1): -0.85 * one - t4 * swap, (1, -1): -0.85 * one + t4 * swap}
    interaction = lattice.kanamori(2, u, j=j)
    keywords = keywords if "mu" in keywords else {"filling": 2.0} | keywords
    return lattice.MultiOrbital.from_hoppings(
        hoppings, (side, side), interaction, **keywords
    )


def bilayer(side=16):
    hoppings = {(1, 0): np.eye(2), (0, 1): np.eye(2), (0, 0): 2.5 * (1 - np.eye(2))}
    return lattice.MultiOrbital.from_hoppings(
        hoppings, (side, side), [lattice.kanamori(1, 6.0)] * 2, filling=1.9
    )


def random_interaction(rng, n):
    """Complex, with only the symmetries that any has."""
    factors = rng.normal(size=(3, n, n, 2)) @ [0.25, 0.15j] + 0.4 * np.eye(n)
    factors = factors + factors.conj().mT
    return np.einsum("qab,qcd->abcd", factors, factors) / 2


def lopsided(seed=0, n=2, mesh=(3, 2), sites=None, **keywords):
    """Without inversion, time reversal or equivalent orbitals."""
    rng = np.random.default_rng(seed)
    h = rng.normal(size=(*mesh, n, n, 2)) @ [0.5, 0.3j]
    v = [random_interaction(rng, len(site)) for site in sites or [range(n)]]
    keywords = keywords if "mu" in keywords else {"filling": 0.8 * n} | keywords
    return lattice.MultiOrbital(h + h.conj().mT, v, sites=sites, **keywords)


def write_hr(path, model_hoppings):
    """Wannier90's layout, from H(R) for every R and -R."""
    n, count = len(next(iter(model_hoppings.values()))), len(model_hoppings)
    lines = ["title", str(n), str(count), " 1" * count]
    for r, h in model_hoppings.items():
        r = " ".join(map(str, (*r, 0, 0)[:3]))
        lines += [
            f"{r} {a + 1} {b + 1} {h[a, b].real:.6f} {h[a, b].imag:.6f}"
            for b, a in np.ndindex(n, n)
        ]
    path.write_text("\n".join([*lines, ""]))
    return path
