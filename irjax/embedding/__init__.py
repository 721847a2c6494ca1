"""Exact impurities, bath fits, dynamical mean-field theory and self-energy embedding."""

from irjax.embedding import spectra as spectra  # it lets `lattice` take a DmftResult
from irjax.embedding.bands import Bethe, DensityOfStates
from irjax.embedding.bath import Bath, fit_bath
from irjax.embedding.continued import quasiparticles, self_energy
from irjax.embedding.dmft import dmft
from irjax.embedding.exact import ImpurityResult, exact
from irjax.embedding.impurity import Impurity, Site
from irjax.embedding.ipt import ipt
from irjax.embedding.lehmann import PoleSum
from irjax.embedding.monte_carlo import Cthyb
from irjax.embedding.response import spectrum as spectrum
from irjax.embedding.response.bethe_salpeter import BetheSalpeterResult, bethe_salpeter
from irjax.embedding.response.dual_fermions import dual_fermions
from irjax.embedding.response.impurity_functions import TwoParticle, two_particle
from irjax.embedding.response.medium import Medium
from irjax.embedding.response.ordering import OrderingResult, ordering_temperature
from irjax.embedding.response.susceptibility import susceptibility
from irjax.embedding.results import DmftResult, SeetResult
from irjax.embedding.seet import seet
from irjax.embedding.subspaces import atomic_orbitals, natural_orbitals

__all__ = [
    "Bath",
    "Bethe",
    "BetheSalpeterResult",
    "Cthyb",
    "DensityOfStates",
    "DmftResult",
    "Impurity",
    "ImpurityResult",
    "Medium",
    "OrderingResult",
    "PoleSum",
    "SeetResult",
    "Site",
    "TwoParticle",
    "atomic_orbitals",
    "bethe_salpeter",
    "dmft",
    "dual_fermions",
    "exact",
    "fit_bath",
    "ipt",
    "natural_orbitals",
    "ordering_temperature",
    "quasiparticles",
    "seet",
    "self_energy",
    "susceptibility",
    "two_particle",
]
