"""From the end of the loop to a result, and to an explanation if it has failed."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax.fitting.causes import ADVICE
from irjax.fitting.diagnosis import Diagnosis, diagnose_solution, telling_columns
from irjax.molecule.dyson import Green, energy_parts
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.loop import Problem, State, Unknowns
from irjax.molecule.result import Result
from irjax.molecule.safeguards import is_causal
from irjax.molecule.stationary import total_energy
from irjax.sampling.half_axis import HalfAxis
from irjax.solve.convergence import Convergence, explain_failure


def outcome_of(problem: Problem, x: Unknowns, g: Green, state: State) -> Convergence:
    decayed = _diagnose(problem.mesh, g.iw, x.sigma.dynamic)._has_decayed
    physical = decayed & is_causal(x.sigma.dynamic, problem.mesh.wn.frequencies)
    return Convergence(
        state.converged & physical, state.iteration.steps, state.iteration.residuals
    )


def result_of(problem: Problem, x: Unknowns, g: Green, outcome: Convergence) -> Result:
    model, mesh, sigma, devices = problem.model, problem.mesh, x.sigma, problem.mesh.devices
    parts = energy_parts(model, mesh, sigma.dynamic, g)

    def by_spin(x: jax.Array, axis: int = 0) -> jax.Array:
        return x.squeeze(axis) if model.degeneracy == 2 else x

    def for_user(congruence: Any, x: jax.Array) -> jax.Array:
        return by_spin(congruence(devices.split(x, 0)), 1)

    g_iw = for_user(model.green_for_user, g.iw)
    sigma_iw = for_user(model.operator_for_user, sigma.dynamic)
    g_l, sigma_l = (devices.by_columns(mesh.wn.fit, x) for x in (g_iw, sigma_iw))
    stacks = {"g_iw": g_iw, "sigma_iw": sigma_iw, "g_l": g_l, "sigma_l": sigma_l}
    result = Result(
        outcome.converged,
        outcome.iterations,
        outcome.residuals,
        energy=total_energy(problem, g, parts._total(), outcome.converged),
        energy_parts=parts,
        density_matrix=by_spin(model.degeneracy * model.green_for_user(g.rho)),
        mu=by_spin(g.mu),
        fock=by_spin(model.operator_for_user(sigma.fock)),
        frequencies=mesh.wn.frequencies,
        diagnosis=_diagnose(mesh, g.iw, sigma.dynamic),
        n_electrons=by_spin(model.degeneracy * jnp.trace(g.rho, axis1=1, axis2=2)),
        beta=jnp.asarray(mesh.wn.basis.beta, g.rho.dtype),
        **dict.fromkeys(stacks),  # type: ignore[arg-type]
    )
    split: Any = jax.tree.map(devices.split_evenly, stacks)
    return replace(devices.split(result, None), **split)


def explain(result: Result, system: Hamiltonian, tol: Any, count_is_fixed: bool) -> str:
    diagnosis = result.diagnosis
    if result.converged:
        return str(diagnosis)
    # Iterating amplifies what lies outside the window, until it can look like noise.
    misfit = diagnosis._described("wmax") if diagnosis.tail > diagnosis.limit else ""
    if not result.residual <= tol:
        return f"{explain_failure(result)} {misfit}".rstrip()
    excess = np.abs(result.n_electrons - np.array(system.n_electrons)).max() * count_is_fixed
    problem = "Not converged"
    if excess > tol:
        problem += f": the electron count is off by {excess:.1e}"
        if result.iterations == len(result.residuals):
            cut_short = "and the search for mu was cut short. Raise max_iterations."
            return f"{problem}, {cut_short} {misfit}".rstrip()
    elif not misfit:
        problem += ": the self-energy is not causal"
    return (
        f"{problem}. {misfit or ADVICE['wmax']} If that changes nothing, the loop has found "
        "an unphysical solution: lower mixing."
    )


def _diagnose(mesh: HalfAxis, g_iw: jax.Array, sigma_iw: jax.Array) -> Diagnosis:
    g_l, sigma_l = (
        telling_columns(mesh.devices.by_columns(mesh.wn.fit, x)) for x in (g_iw, sigma_iw)
    )
    return diagnose_solution(mesh.wn.basis, g_l, sigma_l)
