"""The static self-energy, and the mean field from which the solvers start."""

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import Scalar, einsum, matmul
from irjax.molecule.chemical_potential import chemical_potential
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.solve.iteration import Log, Settings, iterate

# The stages of the cooling: β times the largest two-electron integral.
_COOLING = (3.0, 10.0, 30.0, 100.0, float("inf"))
_ITERATIONS_PER_STAGE = 60


def hartree(v: jax.Array, rho: jax.Array) -> jax.Array:
    """2 V_ijkl ρ_kl, where ρ is the density matrix of one spin."""
    return 2 * einsum("ijkl,kl->ij", v, rho)


def exchange(v: jax.Array, rho: jax.Array) -> jax.Array:
    """-V_ilkj ρ_kl."""
    return -einsum("ilkj,kl->ij", v, rho)


def fock_matrix(system: Hamiltonian, rho: jax.Array) -> jax.Array:
    return system.h + hartree(system.v, rho) + exchange(system.v, rho)


def starting_fock_matrix(system: Hamiltonian, beta: Scalar) -> jax.Array:
    """Hartree-Fock at β, cooled from a uniform density.

    Cooling needs no guess of which orbitals are occupied, and avoids the excited
    solutions that filling the levels of h can fall into.
    """
    occupied, dtype = system.n_electrons // 2, system.h.dtype
    uniform = jnp.eye(system.n_orbitals, dtype=dtype) * occupied / system.n_orbitals
    fock = fock_matrix(system, uniform)
    repulsion = jnp.abs(system.v).max()
    tol = 4 * jnp.finfo(dtype).eps ** 0.5 * repulsion
    settings = Settings(tol, 0.7, 8, _ITERATIONS_PER_STAGE, callback=None)

    def cool(fock: jax.Array, stage_beta: jax.Array) -> tuple[jax.Array, None]:
        def update(fock: jax.Array) -> tuple[jax.Array, dict[str, None]]:
            levels, orbitals = jnp.linalg.eigh(fock)
            mu = chemical_potential(fock, stage_beta, occupied)
            occupations = jax.nn.sigmoid(stage_beta * (mu - levels))
            return fock_matrix(system, matmul(orbitals * occupations, orbitals.T)), {}

        return iterate(update, fock, {}, Log.start(settings, dtype), settings)[0], None

    stages = jnp.minimum(beta, jnp.array(_COOLING) / repulsion)
    return lax.scan(cool, fock, stages.astype(dtype))[0]
