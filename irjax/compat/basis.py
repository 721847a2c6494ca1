"""The intermediate representation at one temperature."""

from irjax.basis import finite_temp
from irjax.compat._face import Attribute, call, method
from irjax.compat.abstract import AbstractBasis, AbstractKernel
from irjax.compat.poly import PiecewiseLegendrePolyVector
from irjax.compat.sve import SVEResult, _reachable

__all__ = ["AbstractBasis", "FiniteTempBasis", "finite_temp_bases"]

_Core = finite_temp.FiniteTempBasis


class FiniteTempBasis(AbstractBasis, shows=_Core):
    """K(τ, ω) = Σ_l U_l(τ) S_l V_l(ω), truncated. See `irjax.FiniteTempBasis`."""

    s = Attribute()
    kernel = Attribute()
    sve_result = Attribute()
    rescale = method(_Core.rescale)
    default_omega_sampling_points = method(_Core.default_omega_sampling_points)

    def __init__(
        self,
        statistics: str,
        beta: float,
        wmax: float,
        eps: float | None = None,
        *,
        max_size: int | None = None,
        kernel: AbstractKernel | None = None,
        sve_result: SVEResult | None = None,
    ) -> None:
        options = {"max_size": max_size, "kernel": kernel, "sve_result": sve_result}
        self._build(_Core, statistics, beta, wmax, _reachable(eps), **options)

    @property
    def v(self) -> PiecewiseLegendrePolyVector:
        return PiecewiseLegendrePolyVector._of(self._core.v)


def finite_temp_bases(
    beta: float, wmax: float, eps: float | None = None, sve_result: SVEResult | None = None
) -> tuple[FiniteTempBasis, FiniteTempBasis]:
    """The fermionic and the bosonic basis, which share one expansion."""
    return call(finite_temp.finite_temp_bases, beta, wmax, _reachable(eps), sve_result)
