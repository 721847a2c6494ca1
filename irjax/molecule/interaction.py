"""The interaction, in one form for four-index and for factorised integrals."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from irjax._arrays import einsum, matmul, rounding_of
from irjax.linalg.stacks import is_positive_definite
from irjax.molecule.pairs import pack, sum_over_orderings, unpack


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interaction:
    """V^σσ'_ijkl = Σ_Q A^σ_ijQ B^σ'_klQ.

    For factorised integrals, A = B. For four-index ones, Q runs over the pairs k ≥ l,
    A is V itself, and B only picks out a pair. If both spins share their orbitals, the
    spin axis has length one.
    """

    a: jax.Array  # [σ, i, j, Q]
    b: jax.Array | None  # [Q, (σ, k ≥ l)]; None stands for the identity

    @staticmethod
    def from_factors(factors: jax.Array) -> "Interaction":
        """From [σ, i, j, Q]. Symmetrising gives a gradient the same symmetry."""
        a = (factors + factors.swapaxes(1, 2)) / 2
        return Interaction(a, pack(a).T)

    @staticmethod
    def from_four_index(v: jax.Array) -> "Interaction":
        """From [σ, σ', i, j, k, l], likewise."""
        spins, n = len(v), v.shape[-1]
        v = einsum("stijkl->sijtkl", v)
        for _ in range(2):
            v = v.reshape(spins, n, n, -1)
            v = pack(v + v.swapaxes(1, 2)).T
        return Interaction(unpack((v + v.T) / 8, n), None)

    def project(self, x: jax.Array) -> jax.Array:
        """Σ_σkl B^σ_klQ x^σ_klm, as [Q, m]. A single spin of x stands for both."""
        if len(self.a) == 1:
            x = x.sum(axis=0, keepdims=True) * (2 // len(x))
        pairs = sum_over_orderings(x)
        return pairs if self.b is None else matmul(self.b, pairs)

    def expand(self, y: jax.Array) -> jax.Array:
        """Σ_Q B^σ_klQ y_Qm, as [σ, k, l, m]."""
        return unpack(y if self.b is None else matmul(pack(self.a), y), self.a.shape[1])

    def dressed(self, g: jax.Array, other: jax.Array) -> jax.Array:
        """g_mi other_nj A_ijQ for each spin, as [σ, m, n, Q]."""
        terms = zip(g, other, _for_spins(self.a, len(g)), strict=True)
        return jnp.stack([_on_columns(y, einsum("mi,ijq->mjq", x, a)) for x, y, a in terms])

    def exchange(self, g: jax.Array, w: jax.Array | None = None) -> jax.Array:
        """-g_lk A_ilQ w_kjQ, for g as [..., σ, l, k]. By default w = B, which is bare."""
        if w is None:
            w = self.expand(jnp.eye(self.a.shape[-1], dtype=g.dtype))
        spins, n = g.shape[-3:-1]

        def of_one_spin(g: jax.Array, a: jax.Array, w: jax.Array) -> jax.Array:
            # The leading axes of g become rows, so that they share one product.
            x = _on_columns(g.reshape(-1, n), w).reshape(-1, a[0].size)
            sigma = matmul(x, _widened(a.reshape(n, -1).T))[:, :n]
            return -jnp.moveaxis(sigma.reshape(n, *g.shape[:-1]), 0, -1)

        terms = jnp.unstack(g, axis=-3), _for_spins(self.a, spins), _for_spins(w, spins)
        return jnp.stack([of_one_spin(*x) for x in zip(*terms, strict=True)], axis=-3)

    def hartree(self, rho: jax.Array) -> jax.Array:
        """Σ_σ' V^σσ'_ijkl ρ^σ'_kl."""
        potential = matmul(self.a, self.project(rho[..., None])[:, 0])
        return jnp.broadcast_to(potential, rho.shape)

    def four_index(self, spin: int, other: int) -> jax.Array:
        """V^σσ'_ijkl."""
        n = self.a.shape[1]
        return self.expand(self.a[other].reshape(n * n, -1).T)[spin].reshape(n, n, n, n)

    def strength(self) -> jax.Array:
        """The largest integral."""
        return jnp.abs(self.a).max() if self.b is None else (self.a**2).sum(axis=-1).max()

    def is_repulsive(self) -> jax.Array:
        """Whether V is positive semidefinite over pairs, as the Coulomb interaction is."""
        if self.b is not None:
            return jnp.array(True)
        v = pack(self.a)
        slack = rounding_of(v) ** 0.5 * self.strength() + jnp.finfo(v.dtype).tiny
        return is_positive_definite(v + slack * jnp.eye(len(v), dtype=v.dtype))


def _widened(x: jax.Array) -> jax.Array:
    """Zero columns up to a multiple of 16 double the rate of a thin product."""
    return jnp.pad(x, [(0, 0), (0, -x.shape[1] % 16)])


def _for_spins(x: jax.Array, spins: int) -> list[jax.Array]:
    return [x[spin % len(x)] for spin in range(spins)]


def _on_columns(g: jax.Array, x: jax.Array) -> jax.Array:
    """g_nj x_ijQ as [i, n, Q]. A copy of g for each i spares x a transposition."""
    return matmul(jnp.broadcast_to(g, (len(x), *g.shape)), x)
