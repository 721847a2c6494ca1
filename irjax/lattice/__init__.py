"""Diagrammatics for the Hubbard model: second order, GF2, GW, FLEX and pairing."""

from irjax.lattice.flex import flex
from irjax.lattice.gap import GapResult, linearised_gap
from irjax.lattice.gf2 import gf2
from irjax.lattice.gw import gw
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.interpolation import path
from irjax.lattice.one_shot import second_order, second_order_result
from irjax.lattice.potentials import thermodynamics
from irjax.lattice.result import Result
from irjax.lattice.self_consistency import solve
from irjax.lattice.spectra import (
    density_of_states,
    fermi_surface,
    spectral_function,
    susceptibility_spectrum,
)

__all__ = [
    "GapResult",
    "Hubbard",
    "Result",
    "density_of_states",
    "fermi_surface",
    "flex",
    "gf2",
    "gw",
    "linearised_gap",
    "path",
    "second_order",
    "second_order_result",
    "solve",
    "spectral_function",
    "susceptibility_spectrum",
    "thermodynamics",
]
