"""Running the loop: in stretches from Python, or whole under a JAX transformation."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax import lax

from irjax._arrays import Scalar, is_traced
from irjax._memory import checked_if_differentiated
from irjax.lattice import loop
from irjax.lattice.approximation import Approximation
from irjax.lattice.checks import checked_grid, require_room, require_usable_start
from irjax.lattice.dyson import dyson
from irjax.lattice.filling import without_derivative_if
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.loop import Problem, State
from irjax.lattice.outcome import explain, outcome_of, result_of
from irjax.lattice.result import Result
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.solve.gmres import KRYLOV_VECTORS
from irjax.solve.implicit import implicit_solution
from irjax.solve.iteration import Callback, Settings, report

# Iterations times k-points between two chances of Ctrl-C: a second or two. Each stretch
# allocates its workspace anew, which can cost as much as an iteration.
_STRETCH = 500_000
# Arrays the size of G, beside the history of the mixing or the Krylov space.
_COPIES, _COPIES_IN_DERIVATIVE = 13, 28


def solve(
    approximation: Approximation,
    model: Hubbard,
    bases: FiniteTempBasisSet,
    start: Result | None,
    device_mesh: Any,
    tol: Scalar | None,
    max_iterations: int,
    mixing: float,
    mixing_depth: int,
    callback: Callback | None,
) -> Result:
    grid = checked_grid(approximation.name, model, bases, device_mesh)
    if start is not None:
        require_usable_start(start, grid)
    tol = loop.default_tol(model) if tol is None else tol
    settings = Settings.checked(tol, mixing, mixing_depth, max_iterations, callback)
    name, history = approximation.name.upper(), 2 * settings.mixing_depth
    require_room(grid, _COPIES + history, name)

    problem = Problem(approximation, model, grid, replace(settings, callback=None))
    result: Result
    if is_traced(problem, start):
        copies = _COPIES_IN_DERIVATIVE + max(history, KRYLOV_VECTORS)
        check = partial(require_room, grid, copies, f"a derivative of {name}")
        result = _run_compiled(problem, start, callback)
        result = replace(result, filling=checked_if_differentiated(check, result.filling))
    else:
        result = _finish(problem, _run_from_python(problem, start, callback))
    if not is_traced(result) and not (result.converged and result.diagnosis):
        warnings.warn(explain(result, tol), RuntimeWarning, stacklevel=3)
    return result


def _run_from_python(
    problem: Problem, start: Result | None, callback: Callback | None
) -> State:
    stretch = 1 if callback else max(1, _STRETCH // math.prod(problem.grid.mesh))
    state, running = _begin(problem, start), True
    while running:
        state, running = _run_stretch(problem, state, stretch)
        if callback:
            report(callback, state.iteration.steps, **_progress(state))
    return state


_begin = jax.jit(loop.begin)


@partial(jax.jit, donate_argnums=1)
def _run_stretch(problem: Problem, state: State, steps: int) -> tuple[State, jax.Array]:
    end = state.iteration.steps + steps
    state = lax.while_loop(
        lambda state: state.running & (state.iteration.steps < end),
        partial(loop.advance, problem),
        state,
    )
    return state, state.running


@jax.jit
def _finish(problem: Problem, state: State) -> Result:
    x = problem.unpack(state.iteration.x)
    return result_of(problem, x, outcome_of(problem, state))


@partial(jax.jit, static_argnums=2)
def _run_compiled(
    problem: Problem, start: Result | None, callback: Callback | None
) -> Result:
    # Copied to every device, so that each process can read the whole of a gradient.
    problem = problem.grid.devices.split(problem, None)
    frozen = lax.stop_gradient(problem)

    def advance(state: State) -> State:
        state = loop.advance(frozen, state)
        if callback:
            show = partial(report, callback)
            jax.debug.callback(show, state.iteration.steps, **_progress(state))
        return state

    state = loop.begin(frozen, lax.stop_gradient(start))
    state = lax.while_loop(lambda state: state.running, advance, state)
    outcome = outcome_of(frozen, state)
    problem = replace(problem, model=without_derivative_if(state.gapped, problem.model))

    # With no symmetry imposed, since a derivative may break it.
    def equations(vector: jax.Array) -> jax.Array:
        x = problem.unpack(vector)
        g = dyson(problem.model, problem.grid, x)
        return problem.pack(problem.equations(x, g, state.gapped)[0])

    solution, _ = implicit_solution(
        equations,
        state.iteration.x,
        lambda x: (x, outcome),
        replace(frozen.settings, tol=state.tol),
    )
    return result_of(problem, problem.unpack(solution), outcome)


def _progress(state: State) -> dict[str, Any]:
    mu, stoner, _ = state.measured
    return {"residual": state.iteration.residual, "mu": mu, "stoner": stoner}
