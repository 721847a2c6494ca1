"""The loop Σ → G → Σ at a fixed electron count, for any dynamic self-energy.

These approximations conserve particles. So in a gap, every μ gives the right count
once the loop has converged, and none does before. Adjusting μ to the count at each
iteration would chase that transient error and leave μ undetermined, and with it the
derivatives. Instead the loop converges with μ tied to the static levels. Only if
thermal excitations then spoil the count is μ shifted, and the loop run again.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from irjax._arrays import is_traced, real_dtype
from irjax.molecule.dyson import SelfEnergy, dyson, energy_parts, thermal_carriers
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.hartree_fock import fock_matrix, starting_fock_matrix
from irjax.molecule.limits import require_memory
from irjax.molecule.result import Result
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.sampling.diagnostics import relative_tail
from irjax.sampling.half_axis import HalfAxis, half_axis
from irjax.solve.convergence import Convergence, explain_failure
from irjax.solve.implicit import implicit_solution
from irjax.solve.iteration import Log, Settings, iterate
from irjax.solve.root import Probe, find_root

Callback = Callable[[int, float, float], None]


class Approximation(NamedTuple):
    # Takes v and the mesh, does the work that depends on them alone, and returns the
    # map from G(τ) to Σ̃(τ).
    self_energy: Callable[[jax.Array, HalfAxis], Callable[[jax.Array], jax.Array]]
    # About how many numbers one evaluation holds, given the orbitals and the times.
    workspace: Callable[[int, int], int]


class _Measurement(NamedTuple):
    energy: jax.Array
    excess: jax.Array  # electrons beyond the wanted count
    carriers: jax.Array


def solve(
    approximation: Approximation,
    system: Hamiltonian,
    bases: FiniteTempBasisSet,
    tol: float | None,
    max_iterations: int,
    mixing: float,
    history: int,
    callback: Callback | None,
) -> Result:
    if not isinstance(system, Hamiltonian):
        raise TypeError(
            f"system must be a Hamiltonian, got {type(system).__name__}. Make one with "
            "molecule.read_fcidump(path)."
        )
    mesh = half_axis(bases)
    require_memory(approximation.workspace(system.n_orbitals, bases.basis_f.size), system)
    if tol is None:
        tol = 1e-9 if real_dtype() == jnp.float64 else 1e-4
    settings = Settings.checked(tol, mixing, history, max_iterations, callback)
    result: Result = _solve(approximation, system, mesh, settings)
    if not is_traced(result) and not result.converged:
        warnings.warn(_explain(result, system, tol), RuntimeWarning, stacklevel=3)
    return result


@partial(jax.jit, static_argnums=0)
def _solve(
    approximation: Approximation,
    system: Hamiltonian,
    mesh: HalfAxis,
    settings: Settings,
) -> Result:
    # The barrier keeps XLA from working on captured integrals while it compiles.
    system = jax.lax.optimization_barrier(system)._symmetrised()
    basis, dtype = mesh.wn.basis, system.h.dtype
    self_energy = approximation.self_energy(system.v, mesh)
    # The count is known no better than the loop has converged, or than the basis allows.
    count_tol = 10 * (settings.tol + basis.accuracy)
    basis_tol = 100 * settings.tol + 1000 * basis.accuracy

    def step(sigma: SelfEnergy, shift: jax.Array) -> tuple[SelfEnergy, _Measurement]:
        g = dyson(system, mesh, sigma, shift)
        dynamic = mesh.fermion_to_wn(self_energy(g.tau))
        excess = 2 * jnp.trace(g.rho) - system.n_electrons
        energy = jnp.sum(jnp.stack(energy_parts(system, mesh, sigma, g)))
        measurement = _Measurement(energy, excess, thermal_carriers(g))
        return SelfEnergy(fock_matrix(system, g.rho), dynamic), measurement

    def equations(
        unknowns: tuple[SelfEnergy, jax.Array],
    ) -> tuple[SelfEnergy, jax.Array]:
        """What the solution obeys, and so what its derivative is taken from."""
        sigma, shift = unknowns
        sigma, (_, excess, carriers) = step(sigma, shift)
        slope = 1 + basis.beta * carriers
        return sigma, jnp.where(carriers < count_tol, 0, shift - excess / slope)

    def search(unknowns: tuple[SelfEnergy, jax.Array]) -> tuple[Any, Convergence]:
        sigma, zero = unknowns
        blank = _Measurement(zero, zero, zero)

        def converge(shift: jax.Array, carry: Any) -> Probe:
            sigma, log, _ = carry
            run = iterate(partial(step, shift=shift), sigma, blank, log, settings)
            sigma, (_, excess, carriers), log = run
            # In a gap, what is left of the excess is the error of the basis.
            gapped = carriers < count_tol
            counted = jnp.abs(excess) <= jnp.where(gapped, basis_tol, count_tol)
            converged = log.residual <= settings.tol
            hopeless = ~converged | ~log.has_room | (gapped & (jnp.abs(excess) < 0.5))
            slope = 2 * basis.beta * carriers / (1 + 4 * carriers**0.5)
            return Probe(
                excess, slope, counted | hopeless, (sigma, log, converged & counted)
            )

        sigma = sigma._replace(fock=starting_fock_matrix(system, basis.beta))
        carry = sigma, Log.start(settings, dtype), False
        shift, (sigma, log, converged) = find_root(converge, zero, carry, 1 / basis.beta)
        g = dyson(system, mesh, sigma, shift)
        tail = jnp.maximum(*(relative_tail(mesh.wn.fit(x)) for x in (g.iw, sigma.dynamic)))
        return (sigma, shift), Convergence(converged & (tail <= basis_tol), *log)

    fock = jnp.zeros_like(system.h)
    dynamic = jnp.zeros((len(mesh.wn.wn), *fock.shape), jnp.result_type(dtype, 1j))
    start = SelfEnergy(fock, dynamic), jnp.zeros((), dtype)
    (sigma, shift), outcome = implicit_solution(
        equations, start, search, settings.max_iterations
    )

    g = dyson(system, mesh, sigma, shift)
    parts = energy_parts(system, mesh, sigma, g)
    return Result(
        outcome.converged,
        outcome.iterations,
        outcome.residuals,
        energy=jnp.sum(jnp.stack(parts)),
        energy_parts=parts,
        density_matrix=2 * g.rho,
        mu=g.mu,
        fock=sigma.fock,
        g_iw=g.iw,
        sigma_iw=sigma.dynamic,
        g_l=mesh.wn.fit(g.iw),
        sigma_l=mesh.wn.fit(sigma.dynamic),
    )


def _explain(result: Result, system: Hamiltonian, tol: Any) -> str:
    if not result.residual <= tol:
        return explain_failure(result)
    excess = jnp.trace(result.density_matrix) - system.n_electrons
    problem = f"Not converged: the electron count is off by {excess:.1e}"
    if result.iterations == len(result.residuals):
        return f"{problem}, and the search for mu was cut short. Raise max_iterations."
    tail = max(relative_tail(result.g_l), relative_tail(result.sigma_l))
    return (
        f"{problem}, and the IR coefficients fall only to {tail:.1e} of their peak. Most "
        "likely wmax does not cover the spectrum: use bases with a larger one. If "
        "that changes nothing, the loop has found an unphysical solution: lower mixing."
    )
