"""The diagram of GF2, tuned: all products are of real matrices, and times go in batches.

An index c counts the real and the imaginary part. It stands between two orbital indices, so
that G acts on either with no transposition.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import einsum, matmul
from irjax._devices import Devices
from irjax.crystal.factors import between
from irjax.crystal.interaction import Interaction, shared_out
from irjax.crystal.orbits import Triples
from irjax.linalg.batches import Footprint, mapped
from irjax.linalg.hermitian import as_real_matrix, unpacked
from irjax.linalg.platform import memory_of_accelerator

_CACHED = 1.2e6  # bytes of the dressed integrals of one batch of times
_COPIES = 12  # of those, with a derivative

# From (jm|dc) and (jc|dm), and whether the two spins are the same, to W_jmdc.
Closing = Callable[[jax.Array, jax.Array, bool], jax.Array]


def second_order(
    v: Interaction, triples: Triples, devices: Devices, g: jax.Array, closing: Closing
) -> jax.Array:
    """Σ_σ' (il|ab) G^σ_lm(k₁, τ) G^σ'_bc(k₂, τ) G^σ'_da(k₃, -τ) W*_jmdc, as [k, τ, σ, i, j].

    It is summed over the triples that stand for all, with their weights.
    """

    def add_all(triples: Triples, v: Interaction, g: jax.Array) -> jax.Array:
        term = jax.checkpoint(lambda momenta: _term(v, g, closing, momenta))

        def add(total: jax.Array, triple: Triples) -> Any:
            value = triple.weights * term(triple.momenta)
            return total.at[triple.momenta[0]].add(value), None

        return jnp.asarray(lax.scan(add, jnp.zeros_like(g.real), triples)[0])

    # Only Re Σ + Im Σ is computed. A term and that with k₁ and k₂ exchanged are Hermitian.
    return unpacked(shared_out(add_all, devices, triples, v, g))


def _term(v: Interaction, g: jax.Array, closing: Closing, momenta: jax.Array) -> jax.Array:
    times, spins, n = g.shape[1:4]
    k, k1, k2, k3 = momenta
    factors = between(v.factors, jnp.stack([k, k3, k, k3]), jnp.stack([k1, k2, k2, k1]))
    direct = _integrals(factors[0], factors[1], v.signs_at(k == k1))
    exchanged = _integrals(factors[2], factors[3], v.signs_at(k == k2)).swapaxes(1, 3)

    opening = _in_parts(einsum("ilab->lbai", direct), 1).reshape(2 * n, -1)
    closings = [
        _in_parts((1 + 1j) * closing(direct, exchanged, same).swapaxes(2, 3), 3)
        for same in (True, False)[:spins]
    ]

    def of_batch(first: jax.Array, second: jax.Array, third: jax.Array) -> jax.Array:
        size, sigma = len(first), []
        for s in range(spins):
            x = matmul(first[:, s].reshape(-1, 2 * n), opening).reshape(size, n, 2 * n, -1)
            total = jnp.zeros((size, n, n), x.dtype)
            for t in range(spins):
                copies = jnp.broadcast_to(second[:, t, None], (size, n, 2 * n, 2 * n))
                w = closings[s != t].reshape(-1, 2 * n)
                w = matmul(jnp.broadcast_to(w, (size, *w.shape)), third[:, t])
                total += matmul(
                    w.reshape(size, n, -1), matmul(copies, x).reshape(size, -1, n)
                )
            sigma.append(total.mT)
        return jnp.stack(sigma, axis=1)

    # The rows of the second go from (c, orbital) to (orbital, c), as W has them.
    second = as_real_matrix(g[k2].mT).reshape(times, spins, 2, n, -1).swapaxes(2, 3)
    lines = (
        as_real_matrix(g[k1].mT, interleaved=True),
        second.reshape(times, spins, 2 * n, 2 * n),
        as_real_matrix(-g[k3, ::-1]).mT,
    )
    batches = -(-times // max(1, int(_CACHED / opening.nbytes)))
    stacks = [
        jnp.pad(x, [(0, -times % batches), *[(0, 0)] * 3]).reshape(batches, -1, *x.shape[1:])
        for x in lines
    ]
    row = _COPIES * spins * stacks[0].shape[1] * opening.nbytes
    sigma = mapped(of_batch, Footprint(row, memory_of_accelerator() / 2), *stacks)
    return jnp.asarray(sigma.reshape(-1, spins, n, n)[:times])


def _integrals(left: jax.Array, right: jax.Array, signs: jax.Array | None) -> jax.Array:
    left = left if signs is None else left * signs[:, None, None]
    return einsum("qil,qab->ilab", left, right)


def _in_parts(x: jax.Array, axis: int) -> jax.Array:
    return jnp.stack([x.real, x.imag], axis=axis)
