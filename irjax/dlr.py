"""The DLR, at the import path that it has in sparse-ir."""

from irjax.basis.dlr import DiscreteLehmannRepresentation

__all__ = ["DiscreteLehmannRepresentation"]
