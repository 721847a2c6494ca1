"""A Hamiltonian as the solvers see it: in orthonormal orbitals, with a spin axis.

That axis has length one in a restricted calculation, where one spin stands for both.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import einsum, matmul
from irjax.linalg.stacks import inverse
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.integrals import is_factorised
from irjax.molecule.interaction import Interaction


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    h: jax.Array  # [σ, i, j]
    v: Interaction
    constant: jax.Array
    filled: jax.Array  # [σ, level]: one for as many levels as there are electrons
    mu: jax.Array | None  # [σ], if it is fixed and the count is free
    guess: jax.Array | None  # of ρ
    cholesky: jax.Array | None  # C, where the user's overlap is C Cᵀ

    @property
    def degeneracy(self) -> int:
        """How many spins each entry of the spin axis stands for."""
        return 2 // len(self.h)

    def fock_matrix(self, rho: jax.Array) -> jax.Array:
        return self.h + self.v.hartree(rho) + symmetric(self.v.exchange(rho))

    def operator_for_user(self, x: jax.Array) -> jax.Array:
        """F or Σ in the orbitals of the Hamiltonian."""
        return x if self.cholesky is None else _congruent(self.cholesky, x)

    def green_for_user(self, x: jax.Array) -> jax.Array:
        """G or ρ in the orbitals of the Hamiltonian."""
        return x if self.cholesky is None else _congruent(inverse(self.cholesky).T, x)


def orthonormal_model(system: Hamiltonian, mu: jax.Array | None) -> Model:
    n, counts = system.n_orbitals, system._counts
    h = jnp.broadcast_to(symmetric(system.h), (len(counts), n, n))
    v, guess, cholesky = system.v, system.guess, None
    factorised = is_factorised(v.shape)
    if guess is not None:
        guess = jnp.broadcast_to(guess / 2 if guess.ndim == 2 else guess, (2, n, n))
        guess = symmetric(guess if len(counts) == 2 else guess.mean(axis=0, keepdims=True))

    if system.overlap is not None:
        cholesky = jnp.linalg.cholesky(system.overlap)
        x = inverse(cholesky)
        h, v = symmetric(_congruent(x, h)), _congruent(x, v)
        if not factorised:
            v = _congruent(x, einsum("...ijkl->...klij", v))
            v = einsum("...klij->...ijkl", v)
        guess = None if guess is None else _congruent(cholesky.T, guess)

    if factorised:
        interaction = Interaction.from_factors(
            jnp.moveaxis(v.reshape(-1, *v.shape[-3:]), 1, -1)
        )
    else:
        interaction = Interaction.from_four_index(v if v.ndim == 6 else v[None, None])
    filled = jnp.asarray(np.arange(n) < np.array(counts)[:, None], h.dtype)
    mu = None if mu is None else jnp.broadcast_to(mu, len(counts))
    return Model(h, interaction, system.constant, filled, mu, guess, cholesky)


def symmetric(x: jax.Array) -> jax.Array:
    return (x + x.mT) / 2


def _congruent(c: jax.Array, x: jax.Array) -> jax.Array:
    """c x cᵀ in the last two axes."""
    return matmul(matmul(x, c.T).mT, c.T).mT
