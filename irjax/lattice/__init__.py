"""Lattice models: Hartree-Fock, second order, the RPA, GF2, GW, FLEX, pairing and order."""

from irjax.engine.solve import solve, thermodynamics
from irjax.kspace.mesh import path
from irjax.lattice.couplings import kanamori
from irjax.lattice.flex import flex
from irjax.lattice.gap import linearised_gap
from irjax.lattice.gf2 import gf2
from irjax.lattice.gw import gw
from irjax.lattice.hartree_fock import hartree_fock
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.multi_orbital import MultiOrbital
from irjax.lattice.one_shot import rpa, second_order, second_order_result
from irjax.lattice.order import Magnet
from irjax.lattice.resolved import gap_in_bands, orbital_susceptibility, spin_susceptibility
from irjax.lattice.result import GapResult, OrderedResult, Result
from irjax.lattice.shells import slater
from irjax.lattice.spectra import (
    density_of_states,
    fermi_surface,
    spectral_function,
    structure_factor,
    susceptibility_spectrum,
)
from irjax.lattice.spins import spin_orbit
from irjax.lattice.tpsc import TpscResult, tpsc
from irjax.lattice.transition import Transition, critical_temperature

__all__ = [
    "GapResult",
    "Hubbard",
    "Magnet",
    "MultiOrbital",
    "OrderedResult",
    "Result",
    "TpscResult",
    "Transition",
    "critical_temperature",
    "density_of_states",
    "fermi_surface",
    "flex",
    "gap_in_bands",
    "gf2",
    "gw",
    "hartree_fock",
    "kanamori",
    "linearised_gap",
    "orbital_susceptibility",
    "path",
    "rpa",
    "second_order",
    "second_order_result",
    "slater",
    "solve",
    "spectral_function",
    "spin_orbit",
    "spin_susceptibility",
    "structure_factor",
    "susceptibility_spectrum",
    "thermodynamics",
    "tpsc",
]
