"""Sampling in imaginary time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import as_inexact, freeze, is_traced
from irjax.basis.finite_temp import FiniteTempBasis
from irjax.linalg.contraction import Contraction, checked_axis
from irjax.linalg.folding import MirroredTimes
from irjax.sampling.base import (
    POINTS,
    Sampling,
    require_basis,
    require_distinct,
    require_point_list,
)
from irjax.sampling.plan import default_tau_plan, tau_plan


class TauSampling(Sampling):
    """G(τ_k) = Σ_l U_l(τ_k) G_l, and its inverse.

    Args:
        sampling_points: Times in [-β, β], kept in the order given; they may be
            traced. By default the roots of the first function left out of the basis.
        use_positive_taus: Put the default points in (0, β), or else in (-β/2, β/2].
    """

    _leaves = (*Sampling._leaves, "_own_points")
    _static = (*Sampling._static, "_positive")
    _beta_power = -0.5
    _own_points: jax.Array | None
    _positive: bool  # whether all points are known to lie in [0, β]

    def __init__(
        self,
        basis: FiniteTempBasis,
        sampling_points: Any = None,
        use_positive_taus: bool = True,
    ) -> None:
        require_basis(basis)
        functions = basis._expansion, basis.size, basis._zeta
        self._set(_own_points=None, _positive=bool(use_positive_taus))
        if sampling_points is None:
            self._set_plan(basis, default_tau_plan(*functions, self._positive))
            return

        if not use_positive_taus:
            raise ValueError(
                "use_positive_taus only places the default points. Leave it out: "
                "your own points may have either sign, and are used as given."
            )
        tau = as_inexact(sampling_points, "sampling_points")
        require_point_list(tau)
        basis.u._require_inside(tau)
        if not is_traced(tau):
            tau = np.asarray(tau, np.float64)
            require_distinct(tau)
        self._set(_positive=not (is_traced(tau) or np.signbit(tau).any()))
        if is_traced(tau, basis.beta):
            matrix = basis.u(tau).T * basis.beta**0.5
            evaluation = Contraction((matrix,), None, None, None, self._beta_power)
            self._set(basis=basis, _plan=None, _evaluation=evaluation, _fit=None)
            self._set(_own_points=jnp.asarray(tau))
        else:
            self._set_plan(basis, tau_plan(*functions, tau, float(basis.beta)))
            self._set(_own_points=freeze(tau))

    @property
    def sampling_points(self) -> jax.Array:
        if self._own_points is not None:
            return self._own_points
        return self.basis.default_tau_sampling_points(use_positive_taus=self._positive)

    @property
    def tau(self) -> jax.Array:
        """The sampling points."""
        return self.sampling_points

    def reflect(self, values: Any, axis: int = 0) -> jax.Array:
        """G(-τ_k) from G(τ_k): -G(β - τ_k) for fermions and +G(β - τ_k) for bosons.

        On the default points this is exact; on others it goes through a fit.
        """
        sign = (-1.0) ** self.basis._zeta
        values = as_inexact(values, "The data")
        folding = self._evaluation.target
        if isinstance(folding, MirroredTimes):
            axis = checked_axis(values, axis, folding.size, POINTS)
            return sign * jnp.flip(jnp.asarray(values), axis)
        coefficients = jnp.moveaxis(self.fit(values, axis), axis, -1)
        reflected = coefficients * (sign * (-1.0) ** np.arange(self.basis.size))
        return self.evaluate(jnp.moveaxis(reflected, -1, axis), axis)
