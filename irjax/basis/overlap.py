"""Adaptive quadrature of f(x) times basis functions, eagerly or under tracing.

The panels start at the knots of the basis functions, which are polynomials there.
So only f decides the refinement. Panels are kept as fractions of the starting
segments, which makes the result differentiable in the limits and break points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from irjax._arrays import einsum, is_traced, nan_unless, real_dtype
from irjax._checks import positive_number
from irjax.offline.gauss import gauss_rule

_SPLITS_PER_ROUND = 8
_ROUNDS = 100
# In roundings of x. The outer nodes of a narrower panel would fall on its edges.
_NARROWEST_PANEL = 4096


class _Panels(NamedTuple):
    segment: jax.Array
    start: jax.Array
    end: jax.Array


class _Refinement(NamedTuple):
    """Slots that are not in use yet have no width."""

    panels: _Panels
    error: jax.Array
    magnitude: jax.Array  # ∫|f|
    free_slot: jax.Array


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
    eps = float(jnp.finfo(real_dtype()).eps)
    aim = 64 * eps if rtol is None else max(64 * eps, positive_number(rtol, "rtol"))
    acceptable = eps**0.5 if rtol is None else aim
    edges, orientation = _edges(knots, lower, upper, breaks)
    sample = _vectorised(f, edges)

    state = _refine(sample, lax.stop_gradient(edges), aim)
    x, weights = _nodes(state.panels, edges)
    integrals, error = _integrate(functions(x), sample(x), weights, state.error)

    relative_error = state.error.sum() / state.magnitude.sum()
    resolved = state.error.sum() <= acceptable * state.magnitude.sum()
    if not is_traced(resolved) and not resolved:
        raise ValueError(
            f"The overlap integral did not converge: its relative error is about "
            f"{float(relative_error):.1e}. Check that f is finite, name its jumps, "
            "peaks and singularities in points=[...], or accept less with rtol=."
        )
    return nan_unless(resolved, orientation * integrals), error


def _vectorised(f: Callable[[Any], Any], edges: jax.Array) -> Callable[[Any], Any]:
    """f on [panel, node], through vmap if JAX can trace it and a loop if not."""
    try:
        jax.eval_shape(f, jax.ShapeDtypeStruct((), edges.dtype))
    except Exception:
        if is_traced(edges):
            raise

        def loop(x: Any) -> Any:
            unique, position = np.unique(np.asarray(x, float), return_inverse=True)
            values = np.array([f(point) for point in unique]) * 1.0
            return values[position.reshape(x.shape)]

        return loop
    return jax.vmap(jax.vmap(lambda x: jnp.asarray(f(x)) * 1.0))


def _refine(sample: Callable[[Any], Any], edges: jax.Array, aim: float) -> _Refinement:
    def rate(state: _Refinement, slots: jax.Array) -> _Refinement:
        values = sample(_nodes_of_slots(state.panels, slots, edges))
        return _rate(state, slots, edges, lax.stop_gradient(values))

    def split(state: _Refinement) -> _Refinement:
        return rate(*_split_worst(state, edges))

    state = rate(*_start(edges))
    if is_traced(state):
        state = lax.while_loop(lambda state: _unfinished(state, aim), split, state)
    else:
        while _unfinished(state, aim):
            state = split(state)
    return state


@jax.jit
def _edges(knots: Any, lower: Any, upper: Any, breaks: Any) -> tuple[Any, Any]:
    swap = lower > upper
    lower, upper = jnp.where(swap, upper, lower), jnp.where(swap, lower, upper)
    # A knot must not hide a break point, which may be moving.
    knots = jnp.where(jnp.isin(knots, breaks), lower, knots)
    inner = jnp.concatenate([knots, breaks]).astype(real_dtype())
    inner = jnp.where((inner <= lower) | (inner >= upper), lower, inner)
    edges = jnp.concatenate([lower[None], jnp.sort(inner), upper[None]])
    return edges, jnp.where(swap, -1, 1)


@jax.jit
def _start(edges: jax.Array) -> tuple[_Refinement, jax.Array]:
    count = len(edges) - 1
    slots = jnp.arange(count + _ROUNDS * _SPLITS_PER_ROUND)
    zeros = jnp.zeros(len(slots), edges.dtype)
    panels = _Panels(jnp.minimum(slots, count - 1), zeros, zeros + (slots < count))
    return _Refinement(panels, zeros, zeros, slots[count]), slots[:count]


@jax.jit
def _unfinished(state: _Refinement, aim: float) -> jax.Array:
    has_room = state.free_slot < len(state.error)
    return has_room & (state.error.sum() > aim * state.magnitude.sum())


@jax.jit
def _split_worst(state: _Refinement, edges: jax.Array) -> tuple[_Refinement, jax.Array]:
    left, right = _ends(state.panels, edges)
    narrowest = _NARROWEST_PANEL * jnp.finfo(edges.dtype).eps * jnp.abs(left)
    priority = jnp.where(right - left > narrowest, state.error, -1)
    worst = lax.top_k(priority, _SPLITS_PER_ROUND)[1]
    new = state.free_slot + jnp.arange(_SPLITS_PER_ROUND)

    segment, start, end = state.panels
    cut = jnp.where(priority[worst] > 0, (start[worst] + end[worst]) / 2, end[worst])
    panels = _Panels(
        segment.at[new].set(segment[worst]),
        start.at[new].set(cut),
        end.at[new].set(end[worst]).at[worst].set(cut),
    )
    state = state._replace(panels=panels, free_slot=new[-1] + 1)
    return state, jnp.concatenate([worst, new])


@jax.jit
def _rate(
    state: _Refinement, slots: jax.Array, edges: jax.Array, values: jax.Array
) -> _Refinement:
    """Take the last Legendre coefficients of f as a panel's error."""
    left, right = _ends(state.panels, edges)
    width = (right - left)[slots]
    values = values.reshape(*values.shape[:2], -1)
    last = einsum("kn,pnc->pkc", gauss_rule().projection[-2:], values)
    error = width * jnp.abs(last).max(axis=(1, 2))
    magnitude = width * jnp.abs(values).max(axis=2).mean(axis=1)
    return state._replace(
        error=state.error.at[slots].set(error),
        magnitude=state.magnitude.at[slots].set(magnitude),
    )


def _ends(panels: _Panels, edges: jax.Array) -> tuple[jax.Array, jax.Array]:
    a, b = edges[panels.segment], edges[panels.segment + 1]

    def at(fraction: jax.Array) -> jax.Array:
        return jnp.where(
            fraction < 0.5, a + fraction * (b - a), b - (1 - fraction) * (b - a)
        )

    return at(panels.start), at(panels.end)


@jax.jit
def _nodes(panels: _Panels, edges: jax.Array) -> tuple[jax.Array, jax.Array]:
    rule = gauss_rule()
    left, right = (end[:, None] for end in _ends(panels, edges))
    x = left + (right - left) * ((rule.nodes + 1.0).hi / 2)
    # Empty panels may sit on a singularity of f, so borrow a harmless node.
    harmless = x[jnp.argmax(right - left), x.shape[1] // 2]
    return jnp.where(right > left, x, harmless), (right - left) * (rule.weights / 2)


@jax.jit
def _nodes_of_slots(panels: _Panels, slots: jax.Array, edges: jax.Array) -> jax.Array:
    return jnp.asarray(_nodes(panels, edges)[0][slots])


@jax.jit
def _integrate(
    functions: jax.Array, values: jax.Array, weights: jax.Array, errors: jax.Array
) -> tuple[jax.Array, jax.Array]:
    integrals = jnp.tensordot(functions * weights, values, 2, precision="highest")
    error = (jnp.abs(functions).max(axis=-1) * errors).sum(axis=-1)
    error = error.reshape(error.shape + (1,) * (values.ndim - 2))
    return integrals, jnp.broadcast_to(error, integrals.shape)
