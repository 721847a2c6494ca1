"""Bases with a few further functions in front."""

from typing import Any, Self

from irjax.basis import augmentations, augmented
from irjax.basis.augmentations import AbstractAugmentation, BuiltIn
from irjax.compat._face import Attribute, Face, call, in_numpy, method
from irjax.compat.abstract import AbstractBasis
from irjax.compat.poly import PiecewiseLegendrePolyFTVector, PiecewiseLegendrePolyVector

__all__ = [
    "AbstractAugmentation",
    "AugmentedBasis",
    "AugmentedMatsubaraFunction",
    "AugmentedTauFunction",
    "MatsubaraConst",
    "TauConst",
    "TauLinear",
]


class _BuiltIn(Face, AbstractAugmentation):
    deriv = method(BuiltIn.deriv)
    hat = method(BuiltIn.hat)

    def __call__(self, tau: Any) -> Any:
        return call(self._core, tau)

    @classmethod
    def create(cls, basis: Any) -> Self:
        kind: Any = cls
        return kind(basis.beta, basis.statistics)


class TauConst(_BuiltIn, shows=augmentations.TauConst):
    """U(τ) = 1/√β, for bosons."""

    def __init__(self, beta: float, statistics: str = "B") -> None:
        self._build(augmentations.TauConst, beta, statistics)


class TauLinear(_BuiltIn, shows=augmentations.TauLinear):
    """U(τ) = √(3/β) (2τ/β - 1), for bosons."""

    def __init__(self, beta: float, statistics: str = "B") -> None:
        self._build(augmentations.TauLinear, beta, statistics)


class MatsubaraConst(_BuiltIn, shows=augmentations.MatsubaraConst):
    """Û(iν) = 1. In τ it is a δ function, and gives NaN."""

    def __init__(self, beta: float, statistics: str | None = None) -> None:
        self._build(augmentations.MatsubaraConst, beta, statistics)


class AugmentedTauFunction(PiecewiseLegendrePolyVector):
    """The `u` of an augmented basis."""


class AugmentedMatsubaraFunction(PiecewiseLegendrePolyFTVector):
    """The `uhat` of an augmented basis."""


class AugmentedBasis(AbstractBasis, shows=augmented.AugmentedBasis):
    """The augmentations, followed by the functions of `basis`."""

    basis = Attribute()

    def __init__(self, basis: AbstractBasis, *augmentations: Any) -> None:
        made = [_made(x, basis) for x in augmentations]
        self._core = in_numpy(lambda core: augmented.AugmentedBasis(core, *made), basis)
        self.basis = basis

    @property
    def u(self) -> AugmentedTauFunction:
        return AugmentedTauFunction._of(self._core.u)

    @property
    def uhat(self) -> AugmentedMatsubaraFunction:
        return AugmentedMatsubaraFunction._of(self._core.uhat)


def _made(augmentation: Any, basis: AbstractBasis) -> Any:
    """A script's own class gets the basis that it knows, and keeps its own methods."""
    if isinstance(augmentation, type) and hasattr(augmentation, "create"):
        augmentation = augmentation.create(basis)
    is_ours = type(augmentation) in (TauConst, TauLinear, MatsubaraConst)
    return augmentation._core if is_ours else augmentation
