"""The accuracy of GF2 and GW: noble gases, the H10 chain, krypton at β = 1e4, and entropy.

python benchmarks/molecule_claims.py
"""

import warnings
from typing import Any

import chemistry
import jax
import numpy as np
from timing import print_table

import irjax
from irjax import molecule

SOLVERS = {"GF2": molecule.gf2, "GW": molecule.gw}
# At β = 1000 in cc-pVDZ, from a separate NumPy program.
NOBLE_GASES = {
    "He": (-2.880790342, -2.899972571),
    "Ne": (-128.674109714, -128.700572809),
    "Ar": (-526.944261412, -526.964823020),
    "Kr": (-2752.112651186, -2752.128206539),
}
CUTOFFS = (1e-5, 1e-7, 1e-9, 1e-11)
# Motta et al., Phys. Rev. X 7, 031059, in STO-6G, by the spacing in bohr.
CHAIN = {
    1.0: (-3.810127347, -3.82996),
    1.2: (-4.745706188, -4.76870),
    1.4: (-5.176227551, -5.20234),
    1.6: (-5.344884574, -5.37403),
    1.8: (-5.371118770, -5.40312),
    2.0: (-5.318520477, -5.35304),
    2.4: (-5.105670626, -5.14336),
    2.8: (-4.853231027, -4.88955),
    3.2: (-4.618864973, -4.64687),
    3.6: (-4.425499932, -4.43705),
}


def noble_gases() -> None:
    rows = []
    for atom, references in NOBLE_GASES.items():
        system = molecule.from_pyscf(chemistry.mean_field(atom))
        for (name, solver), reference in zip(SOLVERS.items(), references, strict=True):
            best = solver(system, system.choose_bases(1000.0))
            row = [f"{atom}, {name}", f"{best.energy:.9f}", f"{best.energy - reference:.0e}"]
            for eps in CUTOFFS:
                result = solver(system, system.choose_bases(1000.0, eps))
                error = abs(result.energy / best.energy - 1)
                row.append(
                    f"{error:.0e} ({len(result.g_l)}){'' if result.converged else '!'}"
                )
            rows.append(row)
    header = ["Atom", "Energy", "Minus reference", *(f"eps = {eps:g}" for eps in CUTOFFS)]
    print_table("Noble gases, and relative errors in shorter bases (size)", header, rows)


def chain() -> None:
    rows, bases = [], irjax.FiniteTempBasisSet(1000.0, 65.536)
    for spacing, references in CHAIN.items():
        system = molecule.from_pyscf(chemistry.hydrogen_chain(spacing))
        energies = [solver(system, bases).energy for solver in SOLVERS.values()]
        differences = np.subtract(energies, references)
        rows.append([str(spacing), *(f"{x:.1e}" for x in differences)])
    print_table("H10, minus the published energy", ["Spacing", *SOLVERS], rows)

    def slope(solver: Any) -> str:
        mean_field = chemistry.hydrogen_chain(1.8)
        gradient = jax.grad(lambda s: solver(s, bases).energy)(
            molecule.from_pyscf(mean_field)
        )
        return f"{-molecule.forces(mean_field, gradient)[:, 2] @ np.arange(10):.7f}"

    print_table("dE/dR at 1.8 bohr", list(SOLVERS), [list(map(slope, SOLVERS.values()))])


def krypton_windows() -> None:
    system, rows = molecule.from_pyscf(chemistry.mean_field("Kr")).factorise(), []
    for lambda_ in (1e7, 1e6):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = molecule.gw(system, irjax.FiniteTempBasisSet(1e4, lambda_ / 1e4))
        verdict = f"{result.converged} after {result.iterations}"
        message = " ".join(str(warning.message) for warning in caught)
        rows.append([f"{lambda_:g}", verdict, f"{result.energy:.9f}", message])
    print_table("GW for Kr at β = 1e4", ["Λ", "Converged", "Energy", "Warning"], rows)


def entropy() -> None:
    """Water at β = 1000 has none, so what GW gives is the error."""
    mean_field = chemistry.mean_field(chemistry.waters(1), "6-31g")

    def potentials(tol: float | None = None, eps: float | None = None) -> Any:
        system = molecule.from_pyscf(mean_field)
        result = molecule.gw(system, system.choose_bases(1000.0, eps), tol=tol)
        assert result.converged
        found = molecule.thermodynamics(system, result)
        return np.array([result.energy, found.free_energy, found.entropy], float)

    cases = {f"`tol={tol:g}`": potentials(tol) for tol in (1e-12, 1e-9, 1e-4)}
    cases["`eps=1e-8`"] = potentials(eps=1e-8)
    with jax.enable_x64(False):
        cases["Single precision"] = potentials(eps=1e-6)
    best = cases["`tol=1e-12`"] * [1, 1, 0]
    rows = [[name, *(f"{x:.0e}" for x in found - best)] for name, found in cases.items()]
    print_table("GW for water in 6-31G", ["", "Error of E", "Of F", "Entropy"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    entropy()
    krypton_windows()
    chain()
    noble_gases()
