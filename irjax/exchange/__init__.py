"""Heisenberg exchange from collinear tight-binding models, by the Liechtenstein formula."""

from irjax.exchange.liechtenstein import liechtenstein
from irjax.exchange.model import TightBinding
from irjax.exchange.result import Result
from irjax.exchange.spectrum import free_energy
from irjax.exchange.wannier90 import read_wannier90

__all__ = ["Result", "TightBinding", "free_energy", "liechtenstein", "read_wannier90"]
