"""Self-consistent GF2 and GW for closed-shell molecules."""

from irjax.molecule.gf2 import gf2
from irjax.molecule.gw import gw
from irjax.molecule.hamiltonian import Hamiltonian, read_fcidump
from irjax.molecule.result import Result

__all__ = ["Hamiltonian", "Result", "gf2", "gw", "read_fcidump"]
