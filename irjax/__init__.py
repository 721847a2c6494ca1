"""Imaginary-time many-body physics in JAX: the IR basis, sparse sampling and solvers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from irjax import molecule
    from irjax.basis.finite_temp import FiniteTempBasis, finite_temp_bases
    from irjax.basis.kernel import LogisticKernel
    from irjax.basis.sve import SVEResult, compute_sve
    from irjax.linalg.least_squares import lstsq
    from irjax.sampling.basis_set import FiniteTempBasisSet
    from irjax.sampling.matsubara import MatsubaraSampling
    from irjax.sampling.tau import TauSampling
    from irjax.sampling.transform import Transform
    from irjax.solve.fixed_point import FixedPointResult, fixed_point

__version__ = "0.1.0"

__all__ = [
    "FiniteTempBasis",
    "FiniteTempBasisSet",
    "FixedPointResult",
    "LogisticKernel",
    "MatsubaraSampling",
    "SVEResult",
    "TauSampling",
    "Transform",
    "compute_sve",
    "finite_temp_bases",
    "fixed_point",
    "lstsq",
    "molecule",
]

# Names load on first use, so that `irjax --help` and the offline code need no JAX.
_HOMES = {
    "FiniteTempBasis": "basis.finite_temp",
    "FiniteTempBasisSet": "sampling.basis_set",
    "FixedPointResult": "solve.fixed_point",
    "LogisticKernel": "basis.kernel",
    "MatsubaraSampling": "sampling.matsubara",
    "SVEResult": "basis.sve",
    "TauSampling": "sampling.tau",
    "Transform": "sampling.transform",
    "compute_sve": "basis.sve",
    "finite_temp_bases": "basis.finite_temp",
    "fixed_point": "solve.fixed_point",
    "lstsq": "linalg.least_squares",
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
