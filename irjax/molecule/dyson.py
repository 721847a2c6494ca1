"""From a self-energy to the Green's function and its energy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from irjax.algebra.green import resolvent
from irjax.molecule.chemical_potential import chemical_potential
from irjax.molecule.model import Model, symmetric
from irjax.molecule.result import EnergyParts
from irjax.sampling.half_axis import HalfAxis


class SelfEnergy(NamedTuple):
    fock: jax.Array  # [σ, i, j]
    dynamic: jax.Array  # Σ̃ as [positive sampling frequency, σ, i, j]


class Green(NamedTuple):
    mu: jax.Array  # [σ]
    iw: jax.Array
    rho: jax.Array


def dyson(model: Model, mesh: HalfAxis, sigma: SelfEnergy, shift: jax.Array) -> Green:
    """Ĝ(iν) = [iν + μ - F - Σ̃(iν)]⁻¹.

    Unless μ is fixed, it lies `shift` above the chemical potential of the static levels
    F + Re Σ̃(iν₀). So it follows the levels as they move, and stays in the middle of a gap.
    """
    mu = model.mu
    if mu is None:
        static = symmetric(sigma.fock + mesh.devices.first_row(sigma.dynamic).real)
        beta = jnp.asarray(mesh.wn.basis.beta, static.dtype)
        mu = chemical_potential(static, beta, model.filled) + shift

    identity, devices = jnp.eye(model.h.shape[-1], dtype=mu.dtype), mesh.devices

    def invert(xi: jax.Array, nu: jax.Array, dynamic: jax.Array) -> jax.Array:
        return symmetric(resolvent(nu, xi, jnp.eye(xi.shape[-1], dtype=xi.dtype), dynamic))

    nu = devices.padded(mesh.wn.frequencies, fill=1)
    g = devices.by_rows(invert, sigma.fock - mu[:, None, None] * identity, nu, sigma.dynamic)
    return Green(mu, g, devices.split(devices.by_columns(mesh.wn.matsubara_sum, g), None))


def energy_parts(model: Model, mesh: HalfAxis, dynamic: jax.Array, g: Green) -> EnergyParts:
    """E = constant + ½ Σ_σ (Tr[(h + F) ρ] + T Σ_n Tr[Σ̃ G])."""
    half = model.degeneracy / 2
    return EnergyParts(
        constant=model.constant,
        one_body=2 * half * jnp.sum(model.h * g.rho),
        hartree=half * jnp.sum(model.v.hartree(g.rho) * g.rho),
        exchange=half * jnp.sum(model.v.exchange(g.rho) * g.rho),
        dynamic=dynamic_energy(mesh, dynamic, g.iw),
    )


def dynamic_energy(mesh: HalfAxis, dynamic: jax.Array, g_iw: jax.Array) -> jax.Array:
    """½ Σ_σ T Σ_n Tr[Σ̃ G], for a symmetric G."""
    return mesh.wn.matsubara_sum(jnp.sum(dynamic * g_iw, axis=(2, 3)).mean(axis=1))
