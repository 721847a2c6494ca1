"""Molecules for the benchmarks, from PySCF."""

from typing import Any

import numpy as np
from pyscf import ao2mo, gto, scf

from irjax import molecule


def mean_field(
    atoms: Any, basis: str = "cc-pvdz", unit: str = "angstrom", fit: bool = False
) -> Any:
    mol = gto.M(atom=atoms, basis=basis, unit=unit, verbose=0)
    solver = scf.RHF(mol).density_fit() if fit else scf.RHF(mol)
    return solver.run(conv_tol=1e-12)


def in_canonical_orbitals(solved: Any) -> molecule.Hamiltonian:
    c, mol = solved.mo_coeff, solved.mol
    v = ao2mo.restore(1, ao2mo.full(mol, c), mol.nao)
    h, guess = c.T @ solved.get_hcore() @ c, np.diag(solved.mo_occ)
    return molecule.Hamiltonian(h, v, mol.nelectron, mol.energy_nuc(), guess=guess)


def hydrogen_chain(spacing: float) -> Any:
    return mean_field([("H", (0, 0, spacing * i)) for i in range(10)], "sto-6g", "bohr")


def benzene() -> list[tuple[str, Any]]:
    """C-C is 1.39 Å, and C-H 1.09 Å."""
    rays = [np.array([np.cos(x), np.sin(x), 0]) for x in np.arange(6) * np.pi / 3]
    return [
        (atom, radius * ray) for atom, radius in (("C", 1.39), ("H", 2.48)) for ray in rays
    ]


def waters(count: int) -> list[tuple[str, Any]]:
    """In a row, 3 Å apart."""
    one = [("O", (0, 0, 0)), ("H", (0, 0.757, 0.587)), ("H", (0, -0.757, 0.587))]
    return [(atom, np.add(r, (3 * i, 0, 0))) for i in range(count) for atom, r in one]
