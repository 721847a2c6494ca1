"""The self-consistent GW approximation."""

import os
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from irjax._arrays import einsum
from irjax.linalg.geometric_series import geometric_series
from irjax.molecule.approximation import Approximation, Sizes
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.interaction import Interaction
from irjax.molecule.pairs import over_time_pairs, unpair_times
from irjax.molecule.result import Result
from irjax.molecule.self_consistency import solve
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.sampling.half_axis import HalfAxis
from irjax.solve.iteration import Callback


def gw(
    model: Hamiltonian,
    bases: FiniteTempBasisSet,
    *,
    mu: Any = None,
    tol: float | None = None,
    max_iterations: int = 200,
    mixing: float = 0.7,
    mixing_depth: int = 8,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device_mesh: Mesh | None = None,
) -> Result:
    """Solve GW.

        P_ijkl(τ) = Σ_σ G^σ_il(τ) G^σ_jk(-τ)
        W̃(iν) = W - V = (1 - VP)⁻¹ VPV
        Σ̃^σ_ij(τ) = -G^σ_lk(τ) W̃_ilkj(τ)

    The result is differentiable in `model` and `mu`, and in β through `bases.rescale`.

    Args:
        model: The Hamiltonian. Its `n_electrons` says whether the spins may differ.
        bases: From `model.choose_bases(beta)`.
        mu: Hold the chemical potential here, and leave the electron count free. An
            unrestricted system may have a pair (up, down).
        tol: Stop when no element of F or Σ̃(iν), in orthonormal orbitals, changes by
            more than this. The default is 1e-9, or 1e-4 in single precision.
        max_iterations: The most evaluations of Σ̃, the search for μ included.
        mixing: The fraction of each change that is accepted. Lower it if the
            residual swings.
        mixing_depth: How many earlier steps Anderson mixing uses.
        callback: Called on the host as each iteration ends, with one object that has
            the attributes `iteration`, `residual` and `energy`.
        checkpoint: A file that is replaced after each iteration. If it exists, the run
            resumes from it. It cannot be used under jit, grad or vmap.
        device_mesh: Split the times and the frequencies over these devices. Each holds
            all the integrals.
    """
    options = tol, max_iterations, mixing, mixing_depth, callback, checkpoint, device_mesh
    return solve(GW, model, bases, mu, *options)


def self_energy(v: Interaction, mesh: HalfAxis, g: jax.Array) -> jax.Array:
    """Σ̃(τ) from G(τ), both as [τ, σ, i, j].

    With V = AB and Π = BPA, W̃ = A (Π + Π² + ...) B, so only Q × Q matrices are stored.
    """
    devices, screening = mesh.devices, _screening(v, mesh, _polarisation(v, mesh, g))
    to_times = mesh.boson_to_tau(jnp.eye(len(screening)))[: (len(g) + 1) // 2]
    screening = devices.by_columns(partial(_mixed, to_times), screening)

    def at_two_times(v: Interaction, pair: jax.Array, screening: jax.Array) -> jax.Array:
        return v.exchange(pair, v.expand(screening.T))

    sigma = over_time_pairs(at_two_times, devices, v, g, screening)
    return devices.by_columns(partial(unpair_times, times=len(g)), sigma)


def _polarisation(v: Interaction, mesh: HalfAxis, g: jax.Array) -> jax.Array:
    """Π(iν). Π(τ) = Π(β - τ), so half the times give it, and it is real."""
    pi = over_time_pairs(lambda v, pair: -v.project(v.dressed(*pair)), mesh.devices, v, g)
    mirror = unpair_times(jnp.stack([jnp.eye(len(pi))] * 2, axis=1), len(g))
    return mesh.devices.by_columns(partial(_mixed, mesh.boson_to_wn(mirror).real), pi)


def _screening(v: Interaction, mesh: HalfAxis, pi: jax.Array) -> jax.Array:
    """Π + Π² + ... Between equal factors, Π is negative definite, as P is."""
    definite = v.b is not None
    return mesh.devices.by_rows(lambda _, pi: geometric_series(pi, definite), None, pi)


def _mixed(matrix: jax.Array, stack: jax.Array) -> jax.Array:
    return einsum("ab,bpq->apq", matrix.astype(stack.dtype), stack)


def functional_change(
    v: Interaction, dv: Interaction, mesh: HalfAxis, g_iw: jax.Array
) -> jax.Array:
    """Of Φ̃ = ½ T Σ_ν Tr[ln(1 - Π) + Π]."""
    g = mesh.devices.by_columns(mesh.fermion_to_tau, g_iw)
    pi, change = jax.jvp(lambda v: _polarisation(v, mesh, g), (v,), (dv,))
    return (
        -mesh.wn_b.matsubara_sum(jnp.sum(_screening(v, mesh, pi).mT * change, axis=(1, 2)))
        / 2
    )


def _workspace(sizes: Sizes) -> tuple[float, float]:
    stack = sizes.times / 2 * sizes.channels**2 / sizes.devices
    one_time = sizes.spins * sizes.channels * sizes.orbitals**2
    return 3 * stack + 6 * one_time, 8 * stack + 20 * one_time


GW = Approximation("gw", self_energy, functional_change, _workspace)
