"""Finite-temperature Hartree-Fock, from which the solvers start."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import entr

from irjax._arrays import Scalar, matmul
from irjax.molecule.chemical_potential import of_levels
from irjax.molecule.model import Model
from irjax.solve.descent import descend

# β times the largest two-electron integral. The last stages are at the β that is wanted.
_COOLING = (3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 1e4, np.inf, np.inf, np.inf)
_FIELD, _SPIN_FIELD = 1e-5, 0.03  # relative to that integral
_ITERATIONS_PER_STAGE = 100


@jax.jit
def starting_fock_matrix(model: Model, beta: Scalar) -> jax.Array:
    """The minimum of the free energy near the model's guess, or else one found by cooling.

    Cooling from a uniform density needs no knowledge of which orbitals are occupied, and
    avoids the excited solutions that filling the levels of h can fall into. It keeps the
    spatial symmetry, unless that leaves a degenerate shell partly filled, as in OH. Then a
    weak field leads away from the saddle point where all orbitals of the shell are alike.
    """
    n, dtype = model.h.shape[-1], model.h.dtype
    repulsion, eps = model.v.strength(), jnp.finfo(dtype).eps
    scale = repulsion + jnp.abs(model.h).max()
    field = max(_FIELD, 10 * eps**0.5) * repulsion * _without_symmetry(n).astype(dtype)

    rho = model.filled.mean(axis=1)[:, None, None] * jnp.eye(n, dtype=dtype)
    betas = jnp.minimum(beta, jnp.array(_COOLING) / repulsion).astype(dtype)
    strengths = jnp.zeros_like(betas).at[-2].set(1)
    if model.guess is not None:
        usable = _is_usable(model, model.guess)
        rho = jnp.where(usable, model.guess, rho)
        betas, strengths = jnp.where(usable, betas[-1], betas), strengths * ~usable

    def stage(fock: jax.Array, conditions: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        beta, strength = conditions
        f = _occupations(model, beta, lax.map(jnp.linalg.eigvalsh, fock))[1]
        strength *= jnp.max(f * (1 - f)) > 0.01
        update = partial(_update, replace(model, h=model.h + strength * field), beta)
        tol = eps ** (2 / 3) * scale + strength * jnp.abs(field).max() / 100
        return descend(update, fock, tol, 4 * n * eps * scale, _ITERATIONS_PER_STAGE), None

    return lax.scan(stage, model.fock_matrix(rho), (betas, strengths))[0]


def spin_broken_guess(restricted: Model, beta: float) -> jax.Array:
    """Near its solution, a ρ for each spin from which unrestricted descent can go lower."""
    fock = starting_fock_matrix(restricted, beta)[0]
    field = _SPIN_FIELD * restricted.v.strength() * _without_symmetry(len(fock))
    orbitals = jnp.linalg.eigh(jnp.stack([fock + field, fock - field]))[1]
    return matmul(orbitals * restricted.filled[0], orbitals.mT)


def _without_symmetry(n: int) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(n, n)) / np.sqrt(n)
    return np.asarray(noise + noise.T)


def _update(model: Model, beta: jax.Array, fock: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next F, and the free energy of the ρ of this one, per spin if restricted."""
    levels, orbitals = lax.map(jnp.linalg.eigh, fock)
    mu, f = _occupations(model, beta, levels)
    rho = matmul(orbitals * f[:, None], orbitals.mT)
    fock = model.fock_matrix(rho)
    energy, entropy = jnp.sum((model.h + fock) * rho) / 2, jnp.sum(entr(f) + entr(1 - f))
    return fock, energy - entropy / beta - jnp.sum(mu[:, None] * (f - model.filled))


def _occupations(model: Model, beta: jax.Array, levels: jax.Array) -> tuple[jax.Array, ...]:
    mu = model.mu
    if mu is None:
        mu = of_levels(levels, beta, model.filled)
    return mu, jax.nn.sigmoid(beta * (mu[:, None] - levels))


def _is_usable(model: Model, guess: jax.Array) -> jax.Array:
    """Whether it holds as many electrons as are wanted, or as lie below a fixed μ."""
    wanted = model.filled
    if model.mu is not None:
        wanted = lax.map(jnp.linalg.eigvalsh, model.fock_matrix(guess)) < model.mu[:, None]
    return jnp.all(jnp.abs(jnp.trace(guess, axis1=1, axis2=2) - wanted.sum(axis=1)) < 0.25)
