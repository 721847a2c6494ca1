"""Anderson mixing on real vectors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from irjax._arrays import matmul

_PATIENCE = 8


class Anderson(NamedTuple):
    """A ring buffer of how the residual and the damped step changed between iterations.

    Each pair is scaled so that the change of the residual has unit norm.
    """

    residual_changes: jax.Array
    step_changes: jax.Array
    gram: jax.Array
    last_residual: jax.Array
    last_step: jax.Array
    steps: jax.Array
    best_norm: jax.Array
    steps_since_best: jax.Array

    @staticmethod
    def start(x: jax.Array, history: int) -> "Anderson":
        changes = jnp.zeros((history, x.size), x.dtype)
        gram, zero = jnp.zeros((history, history), x.dtype), jnp.zeros_like(x)
        count, worst = jnp.zeros((), int), jnp.array(jnp.inf, x.dtype)
        return Anderson(changes, changes, gram, zero, zero, count, worst, count)

    def mix(
        self, x: jax.Array, residual: jax.Array, mixing: float | jax.Array
    ) -> tuple[jax.Array, "Anderson"]:
        """The combination of recent steps whose residuals cancel best."""
        step = x + mixing * residual
        if not len(self.gram):
            return step, self
        eps = jnp.finfo(x.dtype).eps

        change = residual - self.last_residual
        norm = jnp.linalg.norm(change)
        # A change that is only rounding would send x anywhere.
        usable = (self.steps > 0) & (norm > 4 * eps * jnp.linalg.norm(step))
        scale = jnp.where(usable, 1 / norm, 0)
        slot = self.steps % len(self.gram)
        residual_changes = self.residual_changes.at[slot].set(scale * change)
        step_changes = self.step_changes.at[slot].set(scale * (step - self.last_step))
        overlaps = matmul(residual_changes, scale * change)
        gram = self.gram.at[slot].set(overlaps).at[:, slot].set(overlaps)

        # The cutoff is relative: an absolute ridge would stall as the residual shrinks.
        values, vectors = jnp.linalg.eigh(gram)
        inverse = jnp.where(values > 64 * eps * values[-1], 1 / values, 0)
        projections = matmul(matmul(residual_changes, residual), vectors)
        weights = matmul(vectors, inverse * projections)

        proposal = step - matmul(weights, step_changes)

        # Mixing is drawn to minima of the residual that are not solutions, and gets back
        # to them by stepping against it. So once progress stalls, such steps are refused.
        size = jnp.linalg.norm(residual)
        improved = size < self.best_norm / 2
        waited = jnp.where(improved, 0, self.steps_since_best + 1)
        trapped = (waited > _PATIENCE) & (matmul(proposal - x, residual) < 0)
        best = jnp.where(improved, size, self.best_norm)

        state = Anderson(
            residual_changes,
            step_changes,
            gram,
            residual,
            step,
            self.steps + 1,
            best,
            waited,
        )
        return jnp.where(trapped, step, proposal), state
