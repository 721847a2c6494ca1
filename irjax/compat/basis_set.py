"""Both bases with their samplings."""

from irjax.compat._face import Attribute, Face, method
from irjax.compat.sve import SVEResult, _reachable
from irjax.sampling import basis_set

__all__ = ["FiniteTempBasisSet"]

_Core = basis_set.FiniteTempBasisSet


class FiniteTempBasisSet(Face, shows=_Core):
    """The fermionic (`_f`) and bosonic (`_b`) bases and their default samplings."""

    basis_f = Attribute()
    basis_b = Attribute()
    smpl_tau_f = Attribute()
    smpl_tau_b = Attribute()
    smpl_wn_f = Attribute()
    smpl_wn_b = Attribute()
    beta = Attribute()
    wmax = Attribute()
    lambda_ = Attribute()
    accuracy = Attribute()
    sve_result = Attribute()
    tau = Attribute()
    wn_f = Attribute()
    wn_b = Attribute()
    rescale = method(_Core.rescale)

    def __init__(
        self,
        beta: float,
        wmax: float,
        eps: float | None = None,
        sve_result: SVEResult | None = None,
        use_positive_taus: bool = True,
    ) -> None:
        self._build(_Core, beta, wmax, _reachable(eps), sve_result, use_positive_taus)
