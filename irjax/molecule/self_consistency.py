"""The loop Σ → G → Σ at a fixed electron count, for any dynamic self-energy."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from irjax._arrays import is_traced, real_dtype, rounding_of
from irjax.fitting.causes import ADVICE
from irjax.fitting.diagnosis import Diagnosis, diagnose
from irjax.molecule.dyson import SelfEnergy, dyson, energy_parts
from irjax.molecule.electron_count import Count, CountCondition, count_electrons
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.hartree_fock import fock_matrix, starting_fock_matrix
from irjax.molecule.limits import require_memory
from irjax.molecule.result import Result
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.sampling.half_axis import HalfAxis, half_axis
from irjax.solve.convergence import Convergence, explain_failure
from irjax.solve.implicit import implicit_solution
from irjax.solve.iteration import Callback, Log, Settings, iterate
from irjax.solve.root import Probe, find_root

# A tail of the IR coefficients that is too small to matter, even for a finer basis.
_NEGLIGIBLE_TAIL = 1e-7

_Unknowns = tuple[SelfEnergy, jax.Array]  # and the shift of μ


class Approximation(NamedTuple):
    # Takes v and the mesh, does the work that depends on them alone, and returns the
    # map from G(τ) to Σ̃(τ).
    self_energy: Callable[[jax.Array, HalfAxis], Callable[[jax.Array], jax.Array]]
    # About how many numbers one evaluation holds, given the orbitals and the times.
    workspace: Callable[[int, int], int]


def solve(
    approximation: Approximation,
    system: Hamiltonian,
    bases: FiniteTempBasisSet,
    tol: float | None,
    max_iterations: int,
    mixing: float,
    mixing_depth: int,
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
    settings = Settings.checked(tol, mixing, mixing_depth, max_iterations, callback)
    result: Result = _solve(approximation, system, mesh, settings)
    if not is_traced(result) and not (result.converged and result.diagnosis):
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
    condition = CountCondition(basis.beta, settings.tol, basis.accuracy or 0.0)

    def step(sigma: SelfEnergy, shift: jax.Array) -> tuple[SelfEnergy, dict[str, Any]]:
        g = dyson(system, mesh, sigma, shift)
        dynamic = mesh.fermion_to_wn(self_energy(g.tau))
        measured = {
            "energy": energy_parts(system, mesh, sigma, g)._total(),
            "_count": count_electrons(system, mesh, g),
        }
        return SelfEnergy(fock_matrix(system, g.rho), dynamic), measured

    def equations(unknowns: _Unknowns) -> _Unknowns:
        """What the solution obeys, and so what its derivative is taken from."""
        sigma, shift = unknowns
        sigma, measured = step(sigma, shift)
        return sigma, condition.next_shift(shift, measured["_count"])

    def search(unknowns: _Unknowns) -> tuple[_Unknowns, Convergence]:
        sigma, zero = unknowns
        blank = {"energy": zero, "_count": Count(zero, zero)}

        def converge(shift: jax.Array, carry: Any) -> Probe:
            sigma, log, _ = carry
            update = partial(step, shift=shift)
            sigma, measured, log = iterate(update, sigma, blank, log, settings)
            count, settled = measured["_count"], log.residual <= settings.tol
            converged = settled & condition.is_met(count)
            done = converged | ~(settled & log.has_room & condition.responds(count))
            return Probe(count.excess, condition.slope(count), done, (sigma, log, converged))

        sigma = sigma._replace(fock=starting_fock_matrix(system, basis.beta))
        carry = sigma, Log.start(settings, dtype), False
        shift, (sigma, log, converged) = find_root(converge, zero, carry, 1 / basis.beta)
        g_l = mesh.wn.fit(dyson(system, mesh, sigma, shift).iw)
        converged &= _diagnose(mesh, g_l, mesh.wn.fit(sigma.dynamic))._has_decayed
        return (sigma, shift), Convergence(converged, *log)

    fock = jnp.zeros_like(system.h)
    dynamic = jnp.zeros((len(mesh.wn.wn), *fock.shape), jnp.result_type(dtype, 1j))
    start = SelfEnergy(fock, dynamic), jnp.zeros((), dtype)
    (sigma, shift), outcome = implicit_solution(equations, start, search, settings)

    g = dyson(system, mesh, sigma, shift)
    parts = energy_parts(system, mesh, sigma, g)
    g_l, sigma_l = mesh.wn.fit(g.iw), mesh.wn.fit(sigma.dynamic)
    return Result(
        outcome.converged,
        outcome.iterations,
        outcome.residuals,
        energy=parts._total(),
        energy_parts=parts,
        density_matrix=2 * g.rho,
        mu=g.mu,
        fock=sigma.fock,
        frequencies=mesh.wn.frequencies,
        g_iw=g.iw,
        sigma_iw=sigma.dynamic,
        g_l=g_l,
        sigma_l=sigma_l,
        diagnosis=_diagnose(mesh, g_l, sigma_l),
    )


def _diagnose(mesh: HalfAxis, g_l: jax.Array, sigma_l: jax.Array) -> Diagnosis:
    tol = max(_NEGLIGIBLE_TAIL, 100 * rounding_of(g_l))
    g, sigma = (diagnose(mesh.wn.basis, x, tol=tol) for x in (g_l, sigma_l))
    return g._worse_of(sigma)


def _explain(result: Result, system: Hamiltonian, tol: Any) -> str:
    diagnosis = result.diagnosis
    if result.converged:
        return str(diagnosis)
    # Iterating amplifies what lies outside the window, until it can look like noise.
    misfit = diagnosis._described("wmax") if diagnosis.tail > diagnosis.limit else ""
    if not result.residual <= tol:
        return f"{explain_failure(result)} {misfit}".rstrip()
    excess = jnp.trace(result.density_matrix) - system.n_electrons
    problem = f"Not converged: the electron count is off by {excess:.1e}"
    if result.iterations == len(result.residuals):
        cut_short = "and the search for mu was cut short. Raise max_iterations."
        return f"{problem}, {cut_short} {misfit}".rstrip()
    return (
        f"{problem}. {misfit or ADVICE['wmax']} If that changes nothing, the loop has found "
        "an unphysical solution: lower mixing."
    )
