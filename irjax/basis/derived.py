"""The base of bases that are built on another one."""

from typing import Any

from irjax._arrays import Scalar
from irjax.basis.abstract import AbstractBasis
from irjax.basis.finite_temp import FiniteTempBasis


class DerivedBasis(AbstractBasis):
    """It has the temperature, window, accuracy and sampling points of its `basis`."""

    basis: AbstractBasis

    @property
    def statistics(self) -> str:
        return self.basis.statistics

    @property
    def beta(self) -> Scalar:
        return self.basis.beta

    @property
    def lambda_(self) -> float | None:
        return self.basis.lambda_

    @property
    def wmax(self) -> Scalar | None:
        return self.basis.wmax

    @property
    def accuracy(self) -> float | None:
        return self.basis.accuracy

    @property
    def _time_knots(self) -> Any:
        return self.basis._time_knots

    @property
    def _most_points(self) -> int:
        return max(self.basis._most_points, self._default_point_count)

    def _time_points(self, count: int) -> tuple[float, ...]:
        return self.basis._time_points(count)

    def _frequency_points(self, count: int) -> tuple[int, ...]:
        return self.basis._frequency_points(count)


def ir_basis(basis: AbstractBasis) -> FiniteTempBasis | None:
    """The one on which this is built, if any."""
    if isinstance(basis, DerivedBasis):
        return ir_basis(basis.basis)
    return basis if isinstance(basis, FiniteTempBasis) else None
