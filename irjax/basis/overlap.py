"""The integrals of f(x) times basis functions.

The panels start at the knots of the basis functions, which are polynomials there.
So only f decides the refinement.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from irjax._arrays import (
    differentiable_if,
    is_traced,
    nan_unless,
    real_dtype,
    working_rounding,
)
from irjax._checks import positive_number
from irjax.basis.panels import NARROWEST_PANEL, has_unnamed_jump, nodes_and_weights, refine

# Extra edges around each break point, in units of the range, so that a peak there is seen.
_GRADING = np.outer([-1, 1], 2.0 ** np.array([-10, -20, -30])).ravel()


def overlap(
    functions: Callable[[Any], jax.Array],
    f: Callable[[Any], Any],
    knots: Any,
    lower: Any,
    upper: Any,
    breaks: Any,
    rtol: float | None,
) -> tuple[jax.Array, jax.Array]:
    """The integrals, and a cautious estimate of their errors."""
    eps = working_rounding()
    aim = 64 * eps if rtol is None else max(64 * eps, positive_number(rtol, "rtol"))
    acceptable = eps**0.5 if rtol is None else aim
    edges, orientation = _edges(knots, lower, upper, breaks)
    sample = _vectorised(f, edges)

    state = refine(sample, lax.stop_gradient(edges), aim)
    x, weights = nodes_and_weights(state.panels, edges)
    values = sample(x)
    integrals, error = _integrate(functions(x), values, weights, state.error)

    resolved = state.error.sum() <= acceptable * state.magnitude.sum()
    resolved &= jnp.isfinite(state.error.sum())
    if not is_traced(resolved) and not resolved:
        worst = jnp.argmax(state.error)  # the first NaN, if there is one
        place = f"near x = {float(lax.stop_gradient(x)[worst, 0]):.6g}"
        if not jnp.isfinite(state.error[worst]):
            raise ValueError(
                f"f is not finite {place}. Limit the range with xmin and xmax, or name "
                "an integrable singularity in points=[...]."
            )
        raise ValueError(
            "The overlap integral did not converge: its relative error is about "
            f"{float(state.error.sum() / state.magnitude.sum()):.1e}, mostly {place}. "
            "Accept that with a larger rtol, or name f's jumps and peaks in points=[...]."
        )
    # A jump that moves with a parameter contributes to the derivative only if named.
    integrals = differentiable_if(~has_unnamed_jump(state, edges), integrals)
    return nan_unless(resolved, orientation * integrals), error


def _vectorised(f: Callable[[Any], Any], edges: jax.Array) -> Callable[[Any], Any]:
    """f on [panel, node], through vmap if JAX can trace it and a loop if not."""
    try:
        # Given a NumPy ufunc itself, jaxlib crashes the process.
        jax.eval_shape(lambda x: f(x), jax.ShapeDtypeStruct((), edges.dtype))
    except Exception:
        if is_traced(edges):
            raise

        def loop(x: Any) -> Any:
            unique, position = np.unique(np.asarray(x, float), return_inverse=True)
            values = np.array([f(point) for point in unique]) * 1.0
            return values[position.reshape(x.shape)]

        return loop
    return jax.vmap(jax.vmap(lambda x: jnp.asarray(f(x)) * 1.0))


@jax.jit
def _edges(knots: Any, lower: Any, upper: Any, breaks: Any) -> tuple[Any, Any]:
    swap = lower > upper
    lower, upper = jnp.where(swap, upper, lower), jnp.where(swap, lower, upper)
    offsets, centres = _GRADING * (upper - lower), breaks[:, None]
    room = jnp.abs(offsets) > NARROWEST_PANEL * working_rounding() * jnp.abs(centres)
    knots = jnp.concatenate([knots, jnp.where(room, centres + offsets, lower).ravel()])
    # A knot must not hide a break point, which may be moving.
    knots = jnp.where(jnp.isin(knots, breaks), lower, knots)
    inner = jnp.concatenate([knots, breaks]).astype(real_dtype())
    inner = jnp.where((inner <= lower) | (inner >= upper), lower, inner)
    edges = jnp.concatenate([lower[None], jnp.sort(inner), upper[None]])
    return edges, jnp.where(swap, -1, 1)


@jax.jit
def _integrate(
    functions: jax.Array, values: jax.Array, weights: jax.Array, errors: jax.Array
) -> tuple[jax.Array, jax.Array]:
    integrals = jnp.tensordot(functions * weights, values, 2, precision="highest")
    error = (jnp.abs(functions).max(axis=-1) * errors).sum(axis=-1)
    error = error.reshape(error.shape + (1,) * (values.ndim - 2))
    return integrals, jnp.broadcast_to(error, integrals.shape)
