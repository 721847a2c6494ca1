"""Ionisation energies of self-consistent GW in def2-TZVPP, beside the published ones.

pip install ".[chem]" && python benchmarks/ionisation.py

Those are by Caruso et al. (2016), in the GW100 collection.
"""

import jax
import pyscf
from timing import print_table

from irjax import molecule
from irjax._units import HARTREE

PUBLISHED = {
    "He": ("He", 24.439),
    "Ne": ("Ne", 21.396),
    "Water": ("O 0 0 0; H 0.7571 0 0.5861; H -0.7571 0 0.5861", 12.591),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, (atoms, published) in PUBLISHED.items():
        mean_field = pyscf.M(atom=atoms, basis="def2-tzvpp", verbose=0).RHF().run()
        system = molecule.from_pyscf(mean_field).factorise(1e-6)
        found = molecule.quasiparticles(molecule.gw(system, system.choose_bases(1000.0)))
        rows.append([name, f"{HARTREE * found.ionisation_energy:.4f}", f"{published}"])
    print_table("In eV", ["", "irjax", "Published"], rows)


if __name__ == "__main__":
    main()
