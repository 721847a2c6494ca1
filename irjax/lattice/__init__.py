"""Diagrammatics for the Hubbard model: second order, GF2, GW, FLEX and pairing."""

from irjax.lattice.flex import flex
from irjax.lattice.gap import GapResult, linearised_gap
from irjax.lattice.gf2 import gf2
from irjax.lattice.gw import gw
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.one_shot import second_order, second_order_result
from irjax.lattice.potentials import thermodynamics
from irjax.lattice.result import Result
from irjax.lattice.self_consistency import solve

__all__ = [
    "GapResult",
    "Hubbard",
    "Result",
    "flex",
    "gf2",
    "gw",
    "linearised_gap",
    "second_order",
    "second_order_result",
    "solve",
    "thermodynamics",
]
