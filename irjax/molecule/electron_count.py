"""The condition that fixes μ, as a shift from the chemical potential of the static levels.

These approximations conserve particles. So in a gap, every μ gives the right count
once the loop has converged, and none does before. Adjusting μ to the count at each
iteration would chase that transient error and leave μ undetermined, and with it the
derivatives. So in a gap the shift stays at zero. Each spin has its own count and shift.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import Scalar
from irjax.molecule.dyson import Green
from irjax.molecule.model import Model
from irjax.sampling.half_axis import HalfAxis

# With fewer carriers, even the rounding errors of a fine basis would steer μ.
_FEW = 1e-8
# An error of the count is real if it is this many times the residual.
_SIGNIFICANT = 30.0


class Count(NamedTuple):
    excess: jax.Array  # electrons beyond the wanted number, doubled as if for both spins
    carriers: jax.Array  # about how many electrons and holes are thermally excited


def count_electrons(model: Model, mesh: HalfAxis, g: Green) -> Count:
    # A level at ε adds e^{-β|ε|} to the carriers but e^{-β|ε|/2} to G(β/2), which
    # therefore stands out from rounding errors far deeper into a gap.
    carriers = mesh.at_half_beta(jnp.trace(g.iw, axis1=2, axis2=3)) ** 2
    excess = 2 * (jnp.trace(g.rho, axis1=1, axis2=2) - model.filled.sum(axis=1))
    return Count(excess if model.mu is None else jnp.zeros_like(excess), carriers)


class CountCondition(NamedTuple):
    beta: Scalar
    tol: Scalar  # of the loop
    accuracy: float  # of the basis

    @property
    def resolution(self) -> Scalar:
        return 10 * (self.tol + self.accuracy)

    @property
    def fewest_carriers(self) -> jax.Array:
        """Beside the errors of the count, fewer cannot place μ."""
        return jnp.maximum(self.resolution + 300 * self.accuracy, _FEW)

    def is_gapped(self, count: Count) -> jax.Array:
        return count.carriers < self.fewest_carriers

    def is_met(self, count: Count) -> jax.Array:
        # In a gap, what is left of the excess is the error of the basis.
        allowance = jnp.where(self.is_gapped(count), 1000 * self.accuracy + 10 * _FEW, 0)
        return jnp.abs(count.excess) <= self.resolution + allowance

    def calls_for_shift(self, count: Count, residual: jax.Array) -> jax.Array:
        """Whether the count is wrong, and not just for now, and a shift can mend it."""
        real = (residual <= self.tol) | (jnp.abs(count.excess) > _SIGNIFICANT * residual)
        # In a gap, a shift can move only whole electrons.
        responds = ~self.is_gapped(count) | (jnp.abs(count.excess) > 0.5)
        return ~self.is_met(count) & real & responds

    def next_shift(self, shift: jax.Array, count: Count) -> jax.Array:
        """A map whose fixed point is the right shift, for implicit derivatives.

        It holds excess / carriers fixed. The excess alone would make what the tolerance
        leaves of it look like a force on μ, wherever the carriers are nearly as few.
        """
        gapped = self.is_gapped(count)
        carriers = jnp.where(gapped, 1, count.carriers)
        scale = lax.stop_gradient(carriers / (1 + self.beta * carriers))
        return jnp.where(gapped, 0, shift - scale * count.excess / carriers)
