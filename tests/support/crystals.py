"""Small crystals: models that need no PySCF, their supercells, and cells of hydrogen."""

import functools
from itertools import product

import numpy as np

import irjax
from irjax import crystal, molecule

CHANNELS, ORBITALS = 3, 2


def small_bases(beta=4.0):
    """One Λ and one size for all the models, so that they share compiled solvers."""
    return irjax.FiniteTempBasisSet(beta, 64 / beta, 1e-13)


def in_real_space(seed, dimension, complex_hoppings):
    """h_ij(0, R), and the factors B_Qij(R₁, R₂) of a charge at the origin."""
    rng, cells = (
        np.random.default_rng(seed),
        [(0,) * dimension, *map(tuple, np.eye(dimension))],
    )
    hoppings = (
        0.3
        * rng.normal(size=(len(cells), ORBITALS, ORBITALS, 2))
        @ [1, 1j * complex_hoppings]
    )
    hoppings[0] += np.diag([-0.4, 0.4])
    b = 0.08 * rng.normal(size=(CHANNELS, len(cells), ORBITALS, len(cells), ORBITALS))
    b[0, 0, :, 0] += 0.5 * np.eye(ORBITALS)
    return np.array(cells), hoppings, b + b.transpose(0, 3, 4, 1, 2)


def mesh_of(*sides):
    return np.array(list(product(*(np.arange(n) / n for n in sides))))


def model(
    sides=(3,), n_electrons=2, *, seed=0, complex_hoppings=False, shift=0.0, **keywords
):
    """It has no inversion, so its integrals are complex."""
    cells, hoppings, b = in_real_space(seed, len(sides), complex_hoppings)
    k = mesh_of(*sides) + shift
    waves = np.exp(2j * np.pi * k @ cells.T)
    h = np.einsum("kr,rij->kij", waves, hoppings)
    v = np.einsum("kr,qrisj,ps->kpqij", waves.conj(), b, waves)
    return crystal.Hamiltonian(h + h.conj().mT, v, n_electrons, 0.25, momenta=k, **keywords)


def supercell(sides=(3,), n_electrons=2, *, seed=0, complex_hoppings=False):
    """The same on a torus of sites, built without any momentum."""
    cells, hoppings, b = in_real_space(seed, len(sides), complex_hoppings)
    size = int(np.prod(sides))
    h = np.zeros((size, ORBITALS, size, ORBITALS), complex)
    v = np.zeros((size, CHANNELS, *h.shape))
    for here, origin in enumerate(np.ndindex(*sides)):
        near = np.ravel_multi_index((origin + cells).astype(int).T, sides, mode="wrap")
        for r, there in enumerate(near):
            h[here, :, there] += hoppings[r]
            for s, other in enumerate(near):
                v[here, :, there, :, other] += b[:, r, :, s]
    n = size * ORBITALS
    h, counts = h.reshape(n, n), np.round(size * np.array(n_electrons)).astype(int).tolist()
    return molecule.Hamiltonian(
        np.real_if_close(h + h.conj().T),
        v.reshape(-1, n, n),
        tuple(counts) if isinstance(counts, list) else counts,
        0.25 * size,
    )


def cell_of(atom, a, basis="sto-3g", **keywords):
    from pyscf.pbc import gto

    return gto.M(atom=atom, a=a, basis=basis, verbose=0, **{"precision": 1e-10} | keywords)


def fitted(cell, mesh, kind="KRHF", auxbasis=None, kpts=None, **keywords):
    """Not yet run. By default the fitting functions are few."""
    from pyscf.pbc import dft, scf

    kind = getattr(dft if kind.endswith("KS") else scf, kind)
    mean_field = kind(cell, cell.make_kpts(mesh) if kpts is None else kpts, **keywords)
    auxbasis = auxbasis or [[0, [2.0, 1.0]], [0, [0.6, 1.0]], [1, [0.9, 1.0]]]
    return mean_field.density_fit(auxbasis=auxbasis).set(conv_tol=1e-12, chkfile=None)


def tight_basis(*exponents):
    return [[0, [x, 1.0]] for x in exponents or (0.6,)]


@functools.cache
def square_of_dimers():
    """H₂ along z, on a square lattice: 16 operations, and time reversal."""
    cell = cell_of("H 0 0 0; H 0 0 0.8", np.diag([2.0, 2.0, 2.6]), tight_basis())
    return fitted(cell, [3, 3, 1]).run()


@functools.cache
def dimers():
    return crystal.from_pyscf(square_of_dimers())
