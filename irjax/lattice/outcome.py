"""From the end of the loop to a result, and to an explanation if it has failed."""

from typing import Any

import jax
import jax.numpy as jnp

from irjax._arrays import Scalar
from irjax.fitting.causes import ADVICE
from irjax.fitting.diagnosis import Diagnosis, diagnose_solution, telling_columns
from irjax.lattice.approximation import bubble
from irjax.lattice.dyson import Unknowns, dyson
from irjax.lattice.filling import filling_of
from irjax.lattice.grid import Grid
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.loop import Problem, State, is_causal, stoner_factor
from irjax.lattice.result import Result
from irjax.solve.convergence import Convergence, explain_residual_or_window

WINDOW_ADVICE = "model.choose_bases(beta) gives enough for that beta and any smaller one."


def outcome_of(problem: Problem, state: State) -> Convergence:
    model, grid = problem.model, problem.grid
    x = problem.unpack(state.iteration.x)
    g = dyson(model, grid, x)
    physical = diagnosis_of(model, grid, g, x.dynamic)._has_decayed & is_causal(
        grid, x.dynamic
    )
    if model.filling is not None:  # in a gap, the loop takes the count on trust
        allowance = 1e-7 + 1000 * (problem.settings.tol + grid.basis.accuracy)
        physical &= ~state.gapped | (
            jnp.abs(filling_of(grid, g) - model.filling) <= allowance
        )
    iteration = state.iteration
    return Convergence(state.converged & physical, iteration.steps, iteration.residuals)


def result_of(problem: Problem, x: Unknowns, outcome: Convergence) -> Result:
    model, grid = problem.model, problem.grid
    g = dyson(model, grid, x)
    chi = problem.susceptibilities(grid.boson_to_kw(bubble(grid.fermion_to_rt(g))), x)
    g, dynamic, chi = grid.devices.split((g, x.dynamic, chi), 1)
    return Result(
        outcome.converged,
        outcome.iterations,
        grid.devices.split(outcome.residuals, None),
        mu=x.mu if model.mu is None else model.mu,
        filling=filling_of(grid, g),
        stoner=stoner_factor(model, chi.bare),
        energy=_energy(model, grid, x, g),
        frequencies=grid.axis.wn.frequencies,
        g_iw=g,
        sigma_iw=dynamic,
        sigma_exchange=grid.devices.split(x.exchange, None),
        bosonic_frequencies=grid.axis.wn_b.frequencies,
        chi0_iw=chi.bare,
        chi_spin_iw=chi.spin,
        chi_charge_iw=chi.charge,
        diagnosis=diagnosis_of(model, grid, g, dynamic),
        beta=jnp.asarray(grid.beta, x.mu.dtype),
        model=grid.devices.split(model, None),
        method=problem.approximation.name,
        _devices=grid.devices,
    )


def explain(result: Result, tol: Any) -> str:
    diagnosis = result.diagnosis
    if result.converged:
        return str(diagnosis)
    if cause := explain_residual_or_window(result, diagnosis, tol, WINDOW_ADVICE):
        return cause
    if result.iterations == len(result.residuals):
        return (
            "Not converged: mu or the distance from the instability has not settled. Raise "
            "max_iterations, or the temperature."
        )
    return (
        "Not converged: the self-energy is not causal, or the filling is off. "
        f"{ADVICE['wmax']} If that changes nothing, the loop has found an unphysical "
        "solution: lower mixing."
    )


def diagnosis_of(model: Hubbard, grid: Grid, g: jax.Array, dynamic: jax.Array) -> Diagnosis:
    g_l, sigma_l = (telling_columns(grid.axis.wn.fit(x)) for x in (g, dynamic))
    return diagnose_columns(grid, g_l, sigma_l, jnp.abs(model._v_q).max())


def diagnose_columns(grid: Grid, g_l: jax.Array, sigma_l: jax.Array, u: Scalar) -> Diagnosis:
    # The Σ of a nearly empty band is tiny, but has the errors of U²G.
    return diagnose_solution(grid.basis, g_l, jnp.hstack([sigma_l, u**2 * g_l / 10]))


def _energy(model: Hubbard, grid: Grid, x: Unknowns, g: jax.Array) -> jax.Array:
    """Galitskii and Migdal's E/N = (1/N) Σ_k [(2ε + Σ_HF) n_k + T Σ_ν Σ̃G]."""
    matsubara_sum, v = grid.axis.wn.matsubara_sum, jnp.ravel(model._v_q)
    occupations = matsubara_sum(g)
    uniform = (2 * v[0] - v.mean()) * occupations.mean()
    static = (2 * model.dispersion + x.exchange + uniform) * occupations
    return jnp.mean(static + matsubara_sum(x.dynamic * g))
