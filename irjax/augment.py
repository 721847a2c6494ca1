"""Augmented bases, at the import path that they have in sparse-ir."""

from irjax.basis.augmentations import (
    AbstractAugmentation,
    MatsubaraConst,
    TauConst,
    TauLinear,
)
from irjax.basis.augmented import AugmentedBasis

__all__ = [
    "AbstractAugmentation",
    "AugmentedBasis",
    "MatsubaraConst",
    "TauConst",
    "TauLinear",
]
