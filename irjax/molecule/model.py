"""A Hamiltonian as the engine sees it: in orthonormal orbitals, with a spin axis.

That axis has length one in a restricted calculation, where one spin stands for both.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax

from irjax.engine import problem
from irjax.engine.problem import Green, SelfEnergy
from irjax.linalg import host
from irjax.linalg.host import xp
from irjax.linalg.stacks import hermitian, inverse
from irjax.molecule.hamiltonian import Hamiltonian, electrons_by_spin
from irjax.molecule.integrals import is_factorised
from irjax.molecule.interaction import Interaction
from irjax.molecule.result import EnergyParts
from irjax.sampling.half_axis import HalfAxis


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model(problem.Model):
    v: Interaction
    constant: jax.Array
    uniform: jax.Array  # [σ]: the occupation of each orbital, if all were alike
    guess: jax.Array | None  # of ρ
    cholesky: jax.Array | None  # C, where the user's overlap is C C†

    observables: ClassVar[tuple[str, ...]] = ("energy",)

    @property
    def degeneracy(self) -> int:
        """How many spins each entry of the spin axis stands for."""
        return 2 // len(self.h)

    def fock_matrix(self, rho: jax.Array) -> jax.Array:
        large = self.v.a.size > host.LIGHT
        return self.h + (_compiled_mean_field if large else _mean_field)(self.v, rho)

    def observe(
        self, axis: HalfAxis, sigma: SelfEnergy, g: Green, image: SelfEnergy
    ) -> dict[str, jax.Array]:
        static = self.expectation(self.h + image.fock, g.rho) / 2
        return {"energy": self.constant + static + dynamic_energy(axis, sigma.dynamic, g.iw)}

    def energy_parts(self, rho: jax.Array, dynamic: Any) -> EnergyParts:
        """E = constant + ½ Σ_σ (Tr[(h + F) ρ] + T Σ_n Tr[Σ̃ G])."""
        return EnergyParts(
            constant=self.constant,
            one_body=self.expectation(self.h, rho),
            hartree=self.expectation(self.v.hartree(rho), rho) / 2,
            exchange=-self.expectation(self.v.exchange(rho), rho) / 2,
            dynamic=dynamic,
        )

    def expectation(self, operator: jax.Array, rho: jax.Array) -> jax.Array:
        return self.degeneracy * xp.sum(operator * rho.conj()).real

    def operator_for_user(self, x: jax.Array) -> jax.Array:
        """F or Σ in the orbitals of the Hamiltonian."""
        return x if self.cholesky is None else _congruent(self.cholesky, x)

    def operator_from_user(self, x: jax.Array) -> jax.Array:
        return x if self.cholesky is None else _congruent(inverse(self.cholesky), x)

    def green_for_user(self, x: jax.Array) -> jax.Array:
        """G or ρ in the orbitals of the Hamiltonian."""
        return x if self.cholesky is None else _congruent(inverse(self.cholesky).conj().T, x)

    def by_spin(self, x: jax.Array, axis: int = 0) -> jax.Array:
        """Users see a spin axis only if the spins may differ."""
        return x.squeeze(axis) if self.degeneracy == 2 else x


def dynamic_energy(axis: HalfAxis, dynamic: jax.Array, g_iw: jax.Array) -> jax.Array:
    """½ Σ_σ T Σ_n Tr[Σ̃ G]."""
    return axis.fermions.matsubara_sum(xp.sum(dynamic * g_iw.mT, axis=(2, 3)).mean(axis=1))


@host.light
def orthonormal_model(system: Hamiltonian, mu: jax.Array | None) -> Model:
    system = host.barrier(system)
    n, counts = system.n_orbitals, electrons_by_spin(system)
    dtype = xp.result_type(*jax.tree.leaves(system))
    h = xp.broadcast_to(hermitian(system.h).astype(dtype), (len(counts), n, n))
    v, guess, cholesky = system.v, system.guess, None
    factorised = is_factorised(v.shape)
    if guess is not None:
        guess = xp.broadcast_to(guess / 2 if guess.ndim == 2 else guess, (2, n, n))
        guess = hermitian(guess if len(counts) == 2 else guess.mean(axis=0, keepdims=True))

    if system.overlap is not None:
        cholesky = xp.linalg.cholesky(hermitian(system.overlap))
        x = inverse(cholesky)
        h, v = hermitian(_congruent(x, h)), _congruent(x, v)
        if not factorised:
            v = _congruent(x, xp.einsum("...ijkl->...klij", v))
            v = xp.einsum("...klij->...ijkl", v)
        guess = None if guess is None else _congruent(cholesky.conj().T, guess)

    if factorised:
        interaction = Interaction.from_factors(
            xp.moveaxis(v.reshape(-1, *v.shape[-3:]), 1, -1)
        )
    else:
        interaction = Interaction.from_four_index(v if v.ndim == 6 else v[None, None])
    one = xp.ones((), h.real.dtype)
    return Model(
        h,
        weights=one,
        count=xp.array(counts, one.dtype) if mu is None else None,
        mu=None if mu is None else xp.broadcast_to(mu, len(counts)),
        unit=one,
        repulsion=interaction.strength(),
        v=interaction,
        constant=system.constant,
        uniform=xp.array(counts, one.dtype) / n,
        guess=None if guess is None else guess.astype(dtype),
        cholesky=cholesky,
    )


def _mean_field(v: Interaction, rho: jax.Array) -> jax.Array:
    return hermitian(v.hartree(rho) - v.exchange(rho))


_compiled_mean_field = host.compiled(_mean_field)


def _congruent(c: jax.Array, x: jax.Array) -> jax.Array:
    """c x c† in the last two axes."""
    return xp.matmul(xp.matmul(x, c.conj().T).mT, c.T).mT
