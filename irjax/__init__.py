"""Imaginary-time many-body physics in JAX: the IR basis, sparse sampling and solvers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from irjax import augment, dlr, eliashberg, exchange, lattice, molecule, plot
    from irjax.algebra.convolution import convolve
    from irjax.algebra.green import dyson, free_green
    from irjax.algebra.moments import moments
    from irjax.basis.abstract import AbstractBasis
    from irjax.basis.augmentations import (
        AbstractAugmentation,
        MatsubaraConst,
        TauConst,
        TauLinear,
    )
    from irjax.basis.augmented import AugmentedBasis
    from irjax.basis.dlr import DiscreteLehmannRepresentation
    from irjax.basis.finite_temp import FiniteTempBasis, finite_temp_bases
    from irjax.basis.kernel import LogisticKernel, RegularizedBoseKernel
    from irjax.basis.polynomial import ChebyshevBasis, LegendreBasis
    from irjax.basis.sve import SVEResult, compute, compute_sve
    from irjax.fitting.diagnosis import Diagnosis, diagnose
    from irjax.fitting.noisy import fit_noisy
    from irjax.fitting.result import NoisyFit
    from irjax.linalg.least_squares import lstsq
    from irjax.sampling.basis_set import FiniteTempBasisSet
    from irjax.sampling.matsubara import MatsubaraSampling
    from irjax.sampling.tau import TauSampling
    from irjax.sampling.transform import Transform
    from irjax.solve.fixed_point import FixedPointResult, fixed_point
    from irjax.storage.files import load, save

__version__ = "0.1.0"

__all__ = [
    "AbstractAugmentation",
    "AbstractBasis",
    "AugmentedBasis",
    "ChebyshevBasis",
    "Diagnosis",
    "DiscreteLehmannRepresentation",
    "FiniteTempBasis",
    "FiniteTempBasisSet",
    "FixedPointResult",
    "LegendreBasis",
    "LogisticKernel",
    "MatsubaraConst",
    "MatsubaraSampling",
    "NoisyFit",
    "RegularizedBoseKernel",
    "SVEResult",
    "TauConst",
    "TauLinear",
    "TauSampling",
    "Transform",
    "augment",
    "compute",
    "compute_sve",
    "convolve",
    "diagnose",
    "dlr",
    "dyson",
    "eliashberg",
    "exchange",
    "finite_temp_bases",
    "fit_noisy",
    "fixed_point",
    "free_green",
    "lattice",
    "load",
    "lstsq",
    "molecule",
    "moments",
    "plot",
    "save",
]

# Names load on first use, so that `irjax --help` and the offline code need no JAX.
_HOMES = {
    "AbstractAugmentation": "basis.augmentations",
    "AbstractBasis": "basis.abstract",
    "AugmentedBasis": "basis.augmented",
    "ChebyshevBasis": "basis.polynomial",
    "Diagnosis": "fitting.diagnosis",
    "DiscreteLehmannRepresentation": "basis.dlr",
    "FiniteTempBasis": "basis.finite_temp",
    "FiniteTempBasisSet": "sampling.basis_set",
    "FixedPointResult": "solve.fixed_point",
    "LegendreBasis": "basis.polynomial",
    "LogisticKernel": "basis.kernel",
    "MatsubaraConst": "basis.augmentations",
    "MatsubaraSampling": "sampling.matsubara",
    "NoisyFit": "fitting.result",
    "RegularizedBoseKernel": "basis.kernel",
    "SVEResult": "basis.sve",
    "TauConst": "basis.augmentations",
    "TauLinear": "basis.augmentations",
    "TauSampling": "sampling.tau",
    "Transform": "sampling.transform",
    "compute": "basis.sve",
    "compute_sve": "basis.sve",
    "convolve": "algebra.convolution",
    "diagnose": "fitting.diagnosis",
    "dyson": "algebra.green",
    "finite_temp_bases": "basis.finite_temp",
    "fit_noisy": "fitting.noisy",
    "fixed_point": "solve.fixed_point",
    "free_green": "algebra.green",
    "load": "storage.files",
    "lstsq": "linalg.least_squares",
    "moments": "algebra.moments",
    "save": "storage.files",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'irjax' has no attribute {name!r}")
    if name not in _HOMES:
        return import_module(f"irjax.{name}")
    globals()[name] = getattr(import_module(f"irjax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
