"""Self-consistent Hartree-Fock, GF2 and GW for crystals."""

from irjax.crystal.band_structure import Bands, bands
from irjax.crystal.gf2 import gf2
from irjax.crystal.green_files import read_green
from irjax.crystal.gw import gw
from irjax.crystal.hamiltonian import Hamiltonian
from irjax.crystal.hartree_fock import hartree_fock
from irjax.crystal.levels import Quasiparticles, quasiparticles
from irjax.crystal.mean_field import from_pyscf
from irjax.crystal.potentials import thermodynamics
from irjax.crystal.result import Result

__all__ = [
    "Bands",
    "Hamiltonian",
    "Quasiparticles",
    "Result",
    "bands",
    "from_pyscf",
    "gf2",
    "gw",
    "hartree_fock",
    "quasiparticles",
    "read_green",
    "thermodynamics",
]
