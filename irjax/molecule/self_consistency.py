"""Running the loop: step by step from Python, or compiled under a JAX transformation."""

import os
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from irjax._arrays import as_working, is_single_precision, is_traced
from irjax._devices import Devices
from irjax._memory import checked_if_differentiated
from irjax.molecule import limits, loop
from irjax.molecule.approximation import Approximation
from irjax.molecule.checkpoint import Checkpoint
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.loop import Problem, State, Unknowns
from irjax.molecule.model import Model, orthonormal_model
from irjax.molecule.outcome import explain, outcome_of, result_of
from irjax.molecule.result import Result
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.sampling.half_axis import HalfAxis, half_axis
from irjax.sampling.model_bases import require_bases
from irjax.solve.implicit import implicit_solution
from irjax.solve.iteration import Callback, Settings, report

# Sketches repay their compilation from this many orbitals on. A run of few iterations is
# wanted for those iterations themselves, so it has none.
_SKETCH_ORBITALS, _SKETCH_ITERATIONS, _SKETCH_EPS = 16, 20, 1e-7


def solve(
    approximation: Approximation,
    system: Hamiltonian,
    bases: FiniteTempBasisSet,
    mu: Any,
    tol: float | None,
    max_iterations: int,
    mixing: float,
    mixing_depth: int,
    callback: Callback | None,
    checkpoint: str | os.PathLike[str] | None,
    device_mesh: Any,
) -> Result:
    _require_types(system, bases)
    if tol is None:
        tol = 1e-4 if is_single_precision() else 1e-9
    settings = Settings.checked(tol, mixing, mixing_depth, max_iterations, callback)
    mu = None if mu is None else _checked_mu(mu, system)
    devices = Devices.of(device_mesh)
    job = (
        approximation,
        system.v.shape,
        len(system._counts),
        bases.basis_f.size,
        mixing_depth,
        devices,
    )
    limits.require_room_to_solve(*job)

    model, mesh = _model(system, mu), half_axis(bases.basis_f, devices)
    sketch_mesh = _sketch_mesh(system, bases, settings, devices)
    problem = Problem(
        approximation, model, mesh, sketch_mesh, replace(settings, callback=None)
    )
    result: Result
    if not is_traced(problem):
        file = None if checkpoint is None else Checkpoint(checkpoint, system, problem)
        result = _finish(problem, _run_from_python(problem, callback, file))
    elif checkpoint is None:
        check = partial(limits.require_room_to_solve, *job, gradient=True)
        result = _run_compiled(problem, callback)
        energy = checked_if_differentiated(check, result.energy)
        result = replace(result, energy=energy)
    else:
        raise TypeError(
            "A checkpoint cannot be kept under jit, grad or vmap. Leave it out here."
        )
    if not is_traced(result) and not (result.converged and result.diagnosis):
        warnings.warn(explain(result, system, tol, mu is None), RuntimeWarning, stacklevel=3)
    return result


def _run_from_python(
    problem: Problem, callback: Callback | None, checkpoint: Checkpoint | None
) -> State:
    """Between its steps, this can be interrupted and saved."""
    saved = checkpoint.read() if checkpoint else None
    state: State = loop.begin(
        problem, *(saved or (loop.hartree_fock_start(problem), np.inf))
    )
    while state.running:
        state = loop.advance(problem, state, bool(state.sketching))
        if checkpoint:
            checkpoint.write(_gathered(problem, state), state.iteration.residual)
        if callback:
            steps, residual = state.iteration.steps, state.iteration.residual
            report(callback, steps, residual=residual, energy=state.energy)
    return state


@jax.jit
def _gathered(problem: Problem, state: State) -> Unknowns:
    whole: Unknowns = problem.mesh.devices.split(loop.last_evaluated(problem, state), None)
    return whole


@jax.jit
def _finish(problem: Problem, state: State) -> Result:
    x = loop.last_evaluated(problem, state)
    g = problem.green(x)
    return result_of(problem, x, g, outcome_of(problem, x, g, state))


@partial(jax.jit, static_argnums=1)
def _run_compiled(problem: Problem, callback: Callback | None) -> Result:
    # Copied to every device, so that each process can read the whole of a gradient.
    problem = problem.mesh.devices.split(problem, None)
    frozen = lax.stop_gradient(problem)

    def advance(state: State, sketch: bool) -> State:
        state = loop.advance(frozen, state, sketch)
        if callback:
            steps, residual = state.iteration.steps, state.iteration.residual
            show = partial(report, callback)
            jax.debug.callback(show, steps, residual=residual, energy=state.energy)
        return state

    state = loop.begin(frozen, loop.hartree_fock_start(frozen), np.inf)
    if problem.sketch_mesh is not None:
        sketch = partial(advance, sketch=True)
        state = lax.while_loop(lambda state: state.running & state.sketching, sketch, state)
    state = lax.while_loop(
        lambda state: state.running, partial(advance, sketch=False), state
    )

    x = loop.last_evaluated(frozen, state)
    outcome = outcome_of(frozen, x, frozen.green(x), state)
    x, _ = implicit_solution(
        problem.equations, x, lambda x: (x, outcome), frozen.settings, problem.mesh.devices
    )
    return result_of(problem, x, problem.green(x), outcome)


@jax.jit
def _model(system: Hamiltonian, mu: jax.Array | None) -> Model:
    # The barrier keeps XLA from working on captured integrals while it compiles.
    return orthonormal_model(lax.optimization_barrier(system), mu)


def _sketch_mesh(
    system: Hamiltonian, bases: FiniteTempBasisSet, settings: Settings, devices: Devices
) -> HalfAxis | None:
    small = system.n_orbitals < _SKETCH_ORBITALS
    if small or settings.max_iterations < _SKETCH_ITERATIONS or is_single_precision():
        return None
    basis = bases.basis_f
    return half_axis(basis[: min(basis.size, basis._expansion.size(_SKETCH_EPS))], devices)


def _require_types(system: Any, bases: Any) -> None:
    if not isinstance(system, Hamiltonian):
        raise TypeError(
            f"model must be a Hamiltonian, got {type(system).__name__}. Make one with "
            "molecule.read_fcidump(path) or molecule.from_pyscf(mean_field)."
        )
    require_bases(bases, system.h)


def _checked_mu(mu: Any, system: Hamiltonian) -> jax.Array:
    if not is_traced(mu) and not np.isfinite(np.asarray(mu)).all():
        raise ValueError(f"mu must be finite, got {mu}.")
    checked = as_working(mu, "mu")
    if jnp.iscomplexobj(checked) or checked.shape not in ((), np.shape(system.n_electrons)):
        raise ValueError(
            "mu must be one real number or, for an unrestricted system, a pair (up, down). "
            "Use jax.vmap for several values."
        )
    return checked
