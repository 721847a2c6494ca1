"""The discrete Lehmann representation."""

from typing import Any

from irjax.basis import dlr
from irjax.compat._face import Attribute, method
from irjax.compat.abstract import AbstractBasis

__all__ = ["DiscreteLehmannRepresentation"]

_Core = dlr.DiscreteLehmannRepresentation


class DiscreteLehmannRepresentation(AbstractBasis, shows=_Core):
    """G as a sum of poles. `sampling_points` is their name in sparse-ir 1.x."""

    basis = Attribute()
    sampling_points = Attribute()
    to_IR = method(_Core.to_IR)
    from_IR = method(_Core.from_IR)

    def __init__(
        self, basis: AbstractBasis, poles: Any = None, *, sampling_points: Any = None
    ) -> None:
        if poles is not None and sampling_points is not None:
            raise TypeError("poles and sampling_points mean the same. Give one of them.")
        self._build(_Core, basis, sampling_points if poles is None else poles)
        self.basis = basis
