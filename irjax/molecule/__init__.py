"""Self-consistent GF2 and GW for molecules."""

from irjax.molecule.files import read_fcidump
from irjax.molecule.forces import forces
from irjax.molecule.gf2 import gf2
from irjax.molecule.gw import gw
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.mean_field import from_pyscf
from irjax.molecule.result import Result

__all__ = ["Hamiltonian", "Result", "forces", "from_pyscf", "gf2", "gw", "read_fcidump"]
