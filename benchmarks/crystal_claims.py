"""The accuracy for silicon at β = 1000: energies, the size of the basis, gaps and bands.

python benchmarks/crystal_claims.py [energies] [convergence] [gaps] [interpolation]
"""

import dataclasses
import sys
import warnings

import jax
import numpy as np
from pyscf.pbc import dft
from scipy.linalg import eigvalsh
from silicon import cell_of, silicon
from timing import print_table

from irjax import crystal
from irjax._units import HARTREE

BETA = 1000.0
SOLVERS = {"Hartree-Fock": crystal.hartree_fock, "GF2": crystal.gf2, "GW": crystal.gw}
# In gth-szv on 2³, from a separate NumPy program.
REFERENCES = {
    None: (-6.632774753, -6.713765745, -6.719059484),
    "ewald": (-7.526239870, -7.579870501, -7.591016139),
}
CUTOFFS = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11, 1e-13)
MESHES = {"szv": (2, 3, 4, 5), "dzvp": (2, 3)}


def energies() -> None:
    rows, system = [], silicon("szv", 2)
    for exxdiv, references in REFERENCES.items():
        changed = system if exxdiv else dataclasses.replace(system, madelung=0.0)
        found = [f(changed, changed.choose_bases(BETA)).energy for f in SOLVERS.values()]
        errors = (x - y for x, y in zip(found, references, strict=True))
        rows.append(
            [f"2³, exxdiv={exxdiv}, minus the reference", *(f"{x:.0e}" for x in errors)]
        )
    for mesh in (2, 3):
        system, row = silicon("szv", mesh), [f"{mesh}³, with symmetry minus without"]
        bases = system.choose_bases(BETA)
        for solver in SOLVERS.values():
            if solver is crystal.gf2 and mesh > 2:  # that would take a quarter of an hour
                row.append("")
            else:
                on, off = (
                    solver(system, bases, use_symmetry=x).energy for x in (True, False)
                )
                row.append(f"{on - off:.0e}")
        rows.append(row)
    print_table("The energy of a cell in gth-szv", ["", *SOLVERS], rows)


def convergence() -> None:
    rows, system = [], silicon("szv", 2)
    solvers = crystal.gf2, crystal.gw
    best = [f(system, system.choose_bases(BETA), tol=1e-11).energy for f in solvers]
    for eps in CUTOFFS:
        bases = system.choose_bases(BETA, eps)
        results = [f(system, bases, tol=1e-11, max_iterations=30) for f in solvers]
        errors = (
            f"{abs(result.energy - energy):.0e}" + "!" * (not result.converged)
            for result, energy in zip(results, best, strict=True)
        )
        rows.append([f"{eps:g}", str(bases.basis_f.size), *errors])
    title = "The error of the energy in gth-szv on 2³ (! has not reached tol = 1e-11)"
    print_table(title, ["eps", "Basis functions", "GF2", "GW"], rows)


def gaps() -> None:
    rows = []
    for basis, meshes in MESHES.items():
        for mesh in meshes:
            system, row = silicon(basis, mesh), [f"{basis}, {mesh}³"]
            for corrected in (False, True):
                bases = system.choose_bases(BETA)
                result = crystal.gw(system, bases, head_correction=corrected, tol=1e-6)
                found = crystal.quasiparticles(result)
                row.append(
                    f"{HARTREE * found.gap:.2f} ± {HARTREE * found.mesh_uncertainty:.2f}"
                )
            row.append(f"{HARTREE * found.direct_gap:.2f}")
            row.append(f"{HARTREE * found.gap_uncertainty:.0e}")
            row.append(f"{HARTREE * _along_the_valley(result):.2f}")
            rows.append(row)
            print(*row, file=sys.stderr)
    header = ["Silicon", "Plain", "With the head correction", "Its direct gap"]
    header += ["Its continuation's error", "Its gap along ΓX, interpolated"]
    print_table(
        "The gap of GW in eV, ± the mesh's estimate. Experiment: 1.17.", header, rows
    )


def interpolation() -> None:
    """The bands of one LDA potential are known at any k. They enter as h, with v = 0."""
    cell, rows = cell_of("szv", 1e-8).build(ke_cutoff=20), []
    lda = dft.KRKS(cell, cell.make_kpts([2] * 3)).run()

    def fock_and_overlap(momenta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k = cell.get_abs_kpts(momenta)
        fock = lda.get_hcore(kpts=k) + lda.get_veff(dm=lda.make_rdm1(), kpts_band=k)
        return np.asarray(fock), np.asarray(lda.get_ovlp(kpts=k))

    for mesh in (3, 4, 5):
        system = silicon("szv", mesh)
        h = system.orbitals.conj().mT @ fock_and_overlap(system.momenta)[0] @ system.orbitals
        free = dataclasses.replace(system, h=h, v=0 * system.v[:, :, :1], madelung=0.0)
        result = crystal.hartree_fock(free, free.choose_bases(BETA))
        bands = crystal.bands(result, [(0.5, 0.5, 0.5), (0, 0, 0), (0.5, 0, 0.5)], 21)
        exact = np.array(list(map(eigvalsh, *fock_and_overlap(bands.momenta))))
        errors = np.abs(bands.energies - exact), bands.uncertainties
        rows.append([f"{mesh}³", *(f"{HARTREE * x[:, :6].max():.2f}" for x in errors)])
    title = "The lowest six LDA bands along LΓX in gth-szv, in eV"
    print_table(title, ["Mesh", "Largest error", "Largest uncertainty"], rows)


def _along_the_valley(result: crystal.Result) -> float:
    levels = crystal.bands(result, [(0, 0, 0), (0.5, 0, 0.5)]).energies
    return float(levels[:, 4].min() - levels[0, 3])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    for part in (energies, convergence, gaps, interpolation):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
