"""The parts of GF2 and GW, tuned: τ is paired with β - τ, and the pairs go one by one.

G and Σ̃ are [τ, σ, i, j]. A bosonic function of the channels Q obeys X(β - τ) = X(τ)*, so it
is held at τ ≥ β/2 alone, and is real in frequency. Unless it is real in τ too, its
frequencies ν ≥ 0 are followed by their negatives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import einsum, matmul
from irjax.linalg.geometric_series import geometric_series
from irjax.molecule.interaction import Interaction
from irjax.sampling.half_axis import HalfAxis, product


def bubble(v: Interaction, axis: HalfAxis, g: jax.Array, other: jax.Array) -> jax.Array:
    """Π_QR(τ) = Σ_σ Tr[B_Q g(τ) A_R other(τ)]."""
    late = (axis.devices.by_columns(lambda x: x[len(x) // 2 :], x) for x in (g, other))
    return _in_turn(lambda v, *pair: v.project(v.dressed(*pair)), axis, v, *late)


def to_frequencies(axis: HalfAxis, x: jax.Array) -> jax.Array:
    even, odd = (
        2 * block.astype(x.real.dtype) for block in axis.bosons.blocks_to_frequencies
    )

    def transform(x: jax.Array) -> jax.Array:
        if not jnp.iscomplexobj(x):
            return product(even, x)
        mean, difference = product(even, x.real), product(odd, x.imag)
        return jnp.concatenate([mean - difference, mean + difference])

    return axis.devices.by_columns(transform, x)


def to_times(axis: HalfAxis, x: jax.Array) -> jax.Array:
    even, odd = (block.astype(x.dtype) for block in axis.bosons.blocks_to_times)

    def transform(x: jax.Array) -> jax.Array:
        if _is_real_in_time(axis, x):
            return product(even, x)
        plus, minus = jnp.split(x / 2, 2)
        return lax.complex(product(even, plus + minus), product(odd, minus - plus))

    return axis.devices.by_columns(transform, x)


def ring_sum(v: Interaction, axis: HalfAxis, pi: jax.Array) -> jax.Array:
    """Π + Π² + ... Between equal factors, a real Π is symmetric and negative definite."""
    definite = v.b is not None and _is_real_in_time(axis, pi)
    return axis.devices.by_rows(lambda _, pi: geometric_series(pi, definite), None, pi)


def exchange(v: Interaction, axis: HalfAxis, w: jax.Array, g: jax.Array) -> jax.Array:
    """Σ_QR w_QR(τ) A_Q g(τ) B_R."""

    def at(v: Interaction, pair: jax.Array, w: jax.Array) -> jax.Array:
        if not jnp.iscomplexobj(w):
            return v.exchange(pair, v.expand(w.T))
        terms = zip(pair, (w, w.conj()), strict=True)
        return jnp.stack([v.exchange(g, v.expand(w.T)) for g, w in terms])

    return over_time_pairs(at, axis, v, g, w)


class Vertices(NamedTuple):
    """Two interactions V_iabc and W_djef, laid out so that no product transposes them."""

    first: jax.Array
    second_dfej: jax.Array
    second_defj: jax.Array

    @staticmethod
    def of(first: jax.Array, second: jax.Array) -> "Vertices":
        layouts = (einsum(f"djef->{order}", second) for order in ("dfej", "defj"))
        return Vertices(first, *(x.reshape(-1, len(first)) for x in layouts))

    def joined(self, line: jax.Array, loop: jax.Array) -> jax.Array:
        """V_iabc line_ad(τ) loop_ce(τ) loop_fb(-τ) W_djef, for a pair of times."""

        def attach(g: jax.Array, x: jax.Array) -> jax.Array:
            """y_d'abc = g_d'd x_abcd."""
            return matmul(g, x.reshape(-1, len(g)).T).reshape(-1, len(g))

        # Gᵀ is taken as G*, since a transposed factor halves the rate of a product.
        def bubble_feia(time: int) -> jax.Array:
            return attach(-loop[1 - time], attach(loop[time].conj(), self.first))

        bubble = bubble_feia(0)
        terms = [(bubble, self.second_dfej), (bubble, self.second_defj)]
        if jnp.iscomplexobj(loop):  # real times share the bubble, with e and f exchanged
            terms[1] = bubble_feia(1), self.second_dfej
        return jnp.stack(
            [matmul(attach(g.conj(), x).T, w) for g, (x, w) in zip(line, terms, strict=True)]
        )


def over_time_pairs(
    f: Callable[..., jax.Array],
    axis: HalfAxis,
    shared: Any,
    g: jax.Array,
    *others: jax.Array,
) -> jax.Array:
    """X(τ), from f(shared, G at τ and β - τ, *others at τ) for each τ ≥ β/2."""
    middle, by_columns = len(g) // 2, axis.devices.by_columns
    pairs = by_columns(lambda x: jnp.stack([x[middle:], x[::-1][middle:]], axis=1), g)
    pairs = _in_turn(f, axis, shared, pairs, *others)
    return by_columns(lambda x: jnp.concatenate([x[::-1][:middle, 1], x[:, 0]]), pairs)


def _in_turn(f: Callable[..., jax.Array], axis: HalfAxis, shared: Any, *stacks: Any) -> Any:
    """Each device takes its rows one by one, also in reverse mode, to save memory."""

    def each(shared: Any, *stacks: jax.Array) -> jax.Array:
        return lax.map(jax.checkpoint(lambda rows: f(shared, *rows)), stacks)

    return axis.devices.by_rows(each, shared, *stacks)


def _is_real_in_time(axis: HalfAxis, x_iw: jax.Array) -> bool:
    return len(x_iw) == len(axis.bosons.frequencies)
