"""The parts of GW at one transfer q, tuned: all products are of real matrices.

G and Σ̃ are [k, τ, σ, i, j]. A Hermitian function S + iA of the channels Q is held as the
real S + A, which halves its products. If it is `even` about β/2, only τ ≥ β/2 is held.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import einsum, matmul
from irjax._devices import ONE_DEVICE
from irjax.crystal.factors import in_parts
from irjax.crystal.interaction import Channel
from irjax.linalg.batches import Footprint, mapped
from irjax.linalg.determinants import log_series
from irjax.linalg.geometric_series import geometric_series
from irjax.linalg.hermitian import as_real_matrix, packed, unpacked
from irjax.linalg.platform import by_platform, memory_of_accelerator
from irjax.molecule import diagrams
from irjax.sampling.half_axis import HalfAxis

_CACHED = 1.3e6  # bytes of the factors that a CPU works on at once
_COPIES = 12  # of those, for one time, with a derivative


def bubble(v: Channel, g: jax.Array, other: jax.Array, even: bool) -> jax.Array:
    """P_QR(τ) = Σ_σ mean_k Tr[L_Q† g_k(τ) L_R other_k-q(τ)]."""
    first = g.shape[1] // 2 if even else 0
    spins, n, channels = g.shape[2], g.shape[-1], v.v.factors.shape[2]

    def of_tile(k: jax.Array, weights: jax.Array) -> jax.Array:
        factors = v.factors(k)
        closing = in_parts((1 + 1j) * weights[:, None, None, None] * factors)
        closing, factors = closing.reshape(-1, channels).T, in_parts(factors)

        def at(left: jax.Array, right: jax.Array) -> jax.Array:
            def dressed(spin: int) -> jax.Array:
                x = matmul(left[:, spin], factors.reshape(len(k), 2 * n, -1))
                return _on_columns(right[:, spin, None], x.reshape(len(k), n, 2 * n, -1))

            both = dressed(0) if spins == 1 else dressed(0) + dressed(1)
            return matmul(closing, both.reshape(-1, channels))

        left = as_real_matrix(g[k, first:], interleaved=True)
        right = as_real_matrix(other[v.q.partners[k], first:].mT)
        lines = left.swapaxes(0, 1), right.swapaxes(0, 1)
        return mapped(at, _footprint(factors), *lines, in_pairs=True)

    weights = jnp.full(len(g), 2 / spins / len(g), g.real.dtype)
    zero = jnp.zeros((g.shape[1] - first, channels, channels), weights.dtype)
    return _by_tiles(of_tile, lambda x, _, y: x + y, zero, v, jnp.arange(len(g)), weights)


def exchange(v: Channel, w: jax.Array | None, g: jax.Array) -> jax.Array:
    """Σ_QR w_QR(τ) L_Q g_k-q(τ) L_R†, for the pairs that stand for all, with their weights.

    Without w, this is the bare exchange.
    """
    times, n, channels = g.shape[1], g.shape[-1], v.v.factors.shape[2]
    paired = w is not None and len(w) < times
    g, middle = g[:, :, None], times // 2
    if paired:
        g = jnp.concatenate([g[:, middle:], g[:, ::-1][:, middle:]], axis=2)

    def of_tile(k: jax.Array, weights: jax.Array) -> jax.Array:
        factors = in_parts(v.factors(k))

        def at(right: jax.Array, w: jax.Array | None = None) -> jax.Array:
            if w is not None:
                screened = matmul(factors.reshape(-1, channels), w.T)
            else:
                screened = factors if v.signs is None else factors * v.signs
            columns = factors.reshape(len(k), n, 2 * n, -1)
            x = _on_columns(right.reshape(len(k), 1, -1, 2 * n), columns)
            x, y = (z.reshape(len(k), -1, n * channels) for z in (x, screened))
            return matmul(x, y.mT).reshape(len(k), n, *right.shape[1:-2], 2, n, 2)

        right = as_real_matrix(g[v.q.partners[k]].mT).swapaxes(0, 1)
        x = mapped(at, _footprint(factors), right, *([] if w is None else [w]))
        x = lax.complex(x[..., 0, :, 0] + x[..., 1, :, 1], x[..., 1, :, 0] - x[..., 0, :, 1])
        return x.transpose(1, 0, 3, 4, 2, 5) * weights.reshape(-1, 1, 1, 1, 1, 1)

    def add(total: jax.Array, k: jax.Array, x: jax.Array) -> jax.Array:
        return total.at[k].add(x)

    x = _by_tiles(of_tile, add, jnp.zeros_like(g), v, v.q.momenta, v.q.weights)
    x = jnp.concatenate([x[:, ::-1][:, :middle, 1], x[:, :, 0]], 1) if paired else x[:, :, 0]
    # The antisymmetric part of w has made the anti-Hermitian part of x, and lacks its i.
    return (0.5 + 0.5j) * x + (0.5 - 0.5j) * x.conj().mT


def to_frequencies(axis: HalfAxis, x: jax.Array, even: bool) -> jax.Array:
    """The complex matrices themselves, at ν ≥ 0."""
    if even:
        return unpacked(diagrams.to_frequencies(replace(axis, devices=ONE_DEVICE), x))
    return unpacked(axis.bosons.to_frequencies(x)).astype(jnp.result_type(x, 1j))


def to_times(axis: HalfAxis, x: jax.Array, even: bool) -> jax.Array:
    if even:
        return diagrams.to_times(replace(axis, devices=ONE_DEVICE), packed(x).real)
    return axis.bosons.to_times(packed(x)).astype(x.real.dtype)


def ring_sum(v: Channel, p: jax.Array, even: bool) -> jax.Array:
    """W̃ = P + P² + ..., with the signs of the channels between and around the factors."""
    if v.signs is None:
        return geometric_series(p, even)
    return geometric_series(v.signs[:, None] * p, False) * v.signs


def closed_rings(v: Channel, p: jax.Array) -> jax.Array:
    """Re Tr[ln(1 - P) + P]."""
    return log_series(as_real_matrix(p if v.signs is None else v.signs[:, None] * p)) / 2


def head_of(v: Channel, w: jax.Array, times: int) -> jax.Array:
    """What this q and its star add to ε⁻¹ - 1 at q → 0."""
    assert v.v.waves is not None
    transfers, c, extrapolating = v.v.waves
    share = (transfers == v.q.index) * extrapolating * v.q.weight * v.v.points
    weights = einsum("b,bq,br->qr", share, c.conj(), c)
    head = einsum("tqr,qr->t", w, weights.real - weights.imag)
    return jnp.concatenate([head[::-1][: times - len(head)], head])


def _on_columns(g: jax.Array, x: jax.Array) -> jax.Array:
    """g @ x. Explicit copies of g spare x a transposition."""
    batch = jnp.broadcast_shapes(g.shape[:-2], x.shape[:-2])
    g, x = (jnp.broadcast_to(y, batch + y.shape[-2:]) for y in (g, x))
    return matmul(g, x)


def _by_tiles(
    f: Callable[[jax.Array, jax.Array], jax.Array],
    add: Callable[[jax.Array, jax.Array, jax.Array], jax.Array],
    total: jax.Array,
    v: Channel,
    momenta: jax.Array,
    weights: jax.Array,
) -> jax.Array:
    """Add f(k, weights) of a few momenta at a time. Tiles without weight are skipped."""
    pair = 2 * total.real.dtype.itemsize * v.v.factors.shape[2] * v.v.factors.shape[3] ** 2

    def within(room: float, total: jax.Array) -> jax.Array:
        tiles = -(-len(momenta) // max(1, int(room / pair)))
        k, shares = (
            jnp.pad(x, (0, -len(x) % tiles)).reshape(tiles, -1) for x in (momenta, weights)
        )
        if tiles == 1:
            return add(total, k[0], f(k[0], shares[0]))

        def step(total: jax.Array, tile: Any) -> Any:
            zero = jnp.zeros_like(jax.eval_shape(term, *tile))
            value = jax.checkpoint(
                lambda *x: lax.cond(x[1].any(), term, lambda *_: zero, *x)
            )
            return add(total, tile[0], value(*tile)), None

        term = jax.jit(f)  # so that it is traced only once
        return jnp.asarray(lax.scan(step, total, (k, shares))[0])

    return by_platform(
        total,
        cpu=lambda total: within(_CACHED, total),
        accelerator=lambda total: within(memory_of_accelerator() / 20 / _COPIES, total),
    )


def _footprint(factors: jax.Array) -> Footprint:
    """Half of an accelerator's memory is left to the solver."""
    return Footprint(_COPIES * factors.nbytes, memory_of_accelerator() / 2)
