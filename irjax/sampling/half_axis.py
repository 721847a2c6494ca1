"""The fused transforms of a solver whose functions are real in τ."""

import functools
from typing import Any, NamedTuple, cast

import jax

from irjax._arrays import Scalar, real_dtype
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

    def rescale(self, beta: Scalar) -> "HalfAxis":
        return half_axis(cast(FiniteTempBasis, self.wn.basis).rescale(beta), self.devices)


def half_axis(fermionic: FiniteTempBasis, devices: Devices = ONE_DEVICE) -> HalfAxis:
    context = real_dtype(), jax.sharding.get_abstract_mesh()
    tau, wn, wn_b, *transforms, to_half_beta = _tables(
        jax.tree.structure(fermionic), context
    )
    bosonic = fermionic._replace(statistics="B")
    fields = [
        x._replace(basis=b) for x, b in ((tau, fermionic), (wn, fermionic), (wn_b, bosonic))
    ]
    fields += [transform._replace(_beta=fermionic.beta) for transform in transforms]
    return HalfAxis._make([*fields, to_half_beta, devices])


@functools.lru_cache(maxsize=8)
def _tables(structure: Any, context: Any) -> tuple[Any, ...]:
    """They do not depend on β, and take as long to make as a small calculation."""
    fermionic = FiniteTempBasis._from_structure(structure, 1.0)
    tau = TauSampling(fermionic)
    wn_f = MatsubaraSampling(fermionic, positive_only=True)
    wn_b = MatsubaraSampling(fermionic._replace(statistics="B"), positive_only=True)
    return (
        *(sampling._replace(basis=None) for sampling in (tau, wn_f, wn_b)),
        Transform(wn_f, tau),
        Transform(tau, wn_f),
        Transform(wn_b, tau),
        Transform(tau, wn_b),
        wn_f._to_times(Times.symmetric((0.5,))),
    )
