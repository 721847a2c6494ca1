"""How the shift of μ is found while the loop runs. Each spin has its own.

With many carriers, it is adjusted in each iteration so that the count is held. With few,
it moves only when the error of the count stands out from the residual.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import Scalar
from irjax.molecule.dyson import Green
from irjax.molecule.electron_count import Count, CountCondition

# The carriers times β and the repulsion, from which on the count is held.
_MANY = 0.1
_MAX_ATTEMPTS = 30


class Secant(NamedTuple):
    """It keeps no bracket, since each count may be known only roughly."""

    shift: jax.Array
    last_shift: jax.Array
    last_excess: jax.Array  # zero before the first step
    reach: jax.Array  # the longest next step, in units of the temperature

    @staticmethod
    def start(shift: jax.Array) -> "Secant":
        return Secant(shift, shift, jnp.zeros_like(shift), jnp.ones_like(shift))

    def after(self, count: Count, moves: jax.Array, beta: Scalar) -> "Secant":
        """One step on, for the spins for which `moves` is true."""
        excess, step = count.excess, beta * (self.shift - self.last_shift)
        estimate = 2 * count.carriers / (1 + 4 * count.carriers**0.5)
        secant = (excess - self.last_excess) / step
        slope = jnp.where((self.last_excess != 0) & (secant > 0), secant, estimate)
        crossed = excess * self.last_excess < 0
        reach = jnp.where(crossed, jnp.maximum(jnp.abs(step), 1e-3), self.reach)
        length = jnp.minimum(jnp.abs(excess) / slope, reach)
        shift = self.shift - jnp.sign(excess) * length / beta
        return Secant(shift, self.shift, excess, 2 * reach).where(moves, self)

    def where(self, condition: jax.Array, other: "Secant") -> "Secant":
        return Secant(*(jnp.where(condition, *x) for x in zip(self, other, strict=True)))


class ShiftSearch(NamedTuple):
    secant: Secant
    held: jax.Array

    @staticmethod
    def start(shift: jax.Array) -> "ShiftSearch":
        return ShiftSearch(Secant.start(shift), jnp.zeros(shift.shape, bool))

    def evaluate(
        self,
        at: Callable[[jax.Array], tuple[Green, Count]],
        condition: CountCondition,
        residual: jax.Array,
    ) -> tuple[jax.Array, Green, Count]:
        """The shift for this iteration, and what `at` gives there."""
        aim = jnp.maximum(condition.resolution / 10, 1e-4 * jnp.minimum(residual, 1e-2))

        def attempt(state: Any) -> Any:
            attempts, _, secant, _ = state
            g, count = at(secant.shift)
            moves = self.held & (jnp.abs(count.excess) > aim)
            again = moves.any() & (attempts < _MAX_ATTEMPTS)
            found = secant.shift, g, count
            return attempts + 1, again, secant.after(count, moves, condition.beta), found

        shift = self.secant.shift
        blank = shift, *jax.tree.map(jnp.zeros_like, jax.eval_shape(at, shift))
        start = 1, True, Secant.start(shift), blank
        end: Any = lax.while_loop(lambda state: state[1], attempt, start)
        return end[-1]

    def after(
        self,
        shift: jax.Array,
        count: Count,
        condition: CountCondition,
        residual: jax.Array,
        repulsion: jax.Array,
    ) -> tuple["ShiftSearch", jax.Array]:
        """The search for the next iteration, and whether a free shift has moved."""
        many = jnp.maximum(
            _MANY / (condition.beta * repulsion), 10 * condition.fewest_carriers
        )
        held = count.carriers > jnp.where(self.held, many / 10, many)  # without flickering
        moves = condition.calls_for_shift(count, residual) & ~held
        secant = self.secant.after(count, moves, condition.beta)
        secant = Secant.start(jnp.where(held, shift, 0)).where(held | self.held, secant)
        return ShiftSearch(secant, held), moves.any()
