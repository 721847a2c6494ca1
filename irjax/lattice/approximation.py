"""What a method supplies to the loop and to the gap equation."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from irjax._arrays import Scalar
from irjax.lattice.grid import Grid, Pair
from irjax.lattice.hubbard import Hubbard


class Susceptibilities(NamedTuple):
    """Each is per spin, as [bosonic frequency, *mesh]."""

    bare: jax.Array
    spin: jax.Array
    charge: jax.Array


class Approximation(NamedTuple):
    """Σ̃(r, τ) = V(r, τ) G(r, τ), where V is built from χ₀."""

    name: str
    # From χ₀(q, 0) to a number that is 1 where a ladder diverges; None if there is none.
    instability: Callable[[Hubbard, jax.Array], jax.Array] | None
    # From χ₀, with the interaction in the ladders scaled by the last argument.
    susceptibilities: Callable[[Hubbard, jax.Array, Scalar], Susceptibilities]
    # V(q, iΩ). None stands for U²χ₀, which is formed in (r, τ).
    interaction: Callable[[Hubbard, Susceptibilities], jax.Array] | None
    # The retarded part of the pairing interaction, for "singlet" or "triplet".
    pairing: Callable[[Hubbard, Susceptibilities, str], jax.Array]


def bubble(g_rt: Pair) -> jax.Array:
    """χ₀(r, τ) = G(r, τ) G(-r, β - τ), at the late times."""
    return g_rt.late * g_rt.early.conj()


def dressed(grid: Grid, v_rt: jax.Array, g_rt: Pair) -> jax.Array:
    """Σ̃(k, iν) from Σ̃(r, τ) = V(r, τ) G(r, τ)."""
    return grid.fermion_to_kw(Pair(v_rt * g_rt.late, v_rt.conj() * g_rt.early))


def reciprocal(z: jax.Array) -> jax.Array:
    """1/z. XLA's complex division guards against overflow, at several times the cost."""
    inverse_norm = 1 / (z.real**2 + z.imag**2)
    return jax.lax.complex(z.real * inverse_norm, -z.imag * inverse_norm)
