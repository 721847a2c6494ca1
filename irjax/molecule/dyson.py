"""From a self-energy to the Green's function and what it measures."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from irjax._arrays import einsum
from irjax.algebra import green
from irjax.molecule.chemical_potential import chemical_potential
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.hartree_fock import exchange, hartree
from irjax.molecule.result import EnergyParts
from irjax.sampling.half_axis import HalfAxis


class SelfEnergy(NamedTuple):
    fock: jax.Array
    dynamic: jax.Array  # Σ̃ on the positive sampling frequencies


class Green(NamedTuple):
    mu: jax.Array
    iw: jax.Array
    tau: jax.Array
    rho: jax.Array  # the density matrix of one spin


def dyson(system: Hamiltonian, mesh: HalfAxis, sigma: SelfEnergy, shift: jax.Array) -> Green:
    """Ĝ(iν) = [iν + μ - F - Σ̃(iν)]⁻¹.

    μ lies `shift` above the chemical potential of the static levels F + Re Σ̃(iν₀).
    So it follows the levels as they move, and stays in the middle of a gap.
    """
    static = sigma.fock + sigma.dynamic[0].real
    beta = jnp.asarray(mesh.wn.basis.beta, static.dtype)
    mu = chemical_potential(_symmetric(static), beta, system.n_electrons // 2) + shift

    g = _symmetric(green.dyson(mesh.wn, sigma.fock, sigma.dynamic, mu=mu))
    return Green(mu, g, mesh.fermion_to_tau(g), mesh.wn.matsubara_sum(g))


def energy_parts(
    system: Hamiltonian, mesh: HalfAxis, sigma: SelfEnergy, g: Green
) -> EnergyParts:
    """E = constant + Tr[(h + F) ρ] + T Σ_n Tr[Σ̃ G]."""
    return EnergyParts(
        constant=system.constant,
        one_body=2 * jnp.sum(system.h * g.rho),
        hartree=jnp.sum(hartree(system.v, g.rho) * g.rho),
        exchange=jnp.sum(exchange(system.v, g.rho) * g.rho),
        dynamic=mesh.wn.matsubara_sum(einsum("wij,wji->w", sigma.dynamic, g.iw)),
    )


def _symmetric(x: jax.Array) -> jax.Array:
    return (x + x.mT) / 2
