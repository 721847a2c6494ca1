"""The fused transforms of a solver whose functions are real in τ."""

from typing import NamedTuple

import jax

from irjax._devices import ONE_DEVICE, Devices
from irjax.basis.finite_temp import FiniteTempBasis
from irjax.linalg.contraction import Contraction
from irjax.offline.times import Times
from irjax.sampling.base import POINTS
from irjax.sampling.matsubara import MatsubaraSampling
from irjax.sampling.tau import TauSampling
from irjax.sampling.transform import Transform


class HalfAxis(NamedTuple):
    """Sampling times in (0, β), and the sampling frequencies n ≥ 0."""

    tau: TauSampling  # fermionic
    wn: MatsubaraSampling  # fermionic
    wn_b: MatsubaraSampling
    fermion_to_tau: Transform
    fermion_to_wn: Transform
    boson_to_tau: Transform
    boson_to_wn: Transform
    to_half_beta: Contraction
    devices: Devices  # over which the solver spreads its functions

    def at_half_beta(self, values: jax.Array) -> jax.Array:
        """G(β/2) from a fermionic Ĝ."""
        return self.to_half_beta(values, 0, self.wn.basis.beta, POINTS)[0]


def half_axis(fermionic: FiniteTempBasis, devices: Devices = ONE_DEVICE) -> HalfAxis:
    tau = TauSampling(fermionic)
    wn_f = MatsubaraSampling(fermionic, positive_only=True)
    wn_b = MatsubaraSampling(fermionic._replace(statistics="B"), positive_only=True)
    return HalfAxis(
        tau,
        wn_f,
        wn_b,
        Transform(wn_f, tau),
        Transform(tau, wn_f),
        Transform(wn_b, tau),
        Transform(tau, wn_b),
        wn_f._to_times(Times.symmetric((0.5,))),
        devices,
    )
