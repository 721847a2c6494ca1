"""Running the loop, from Python or as one program, and giving its end a derivative."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from irjax._arrays import is_traced, matmul, nan_unless
from irjax.engine import loop
from irjax.engine.checkpoint import Checkpoint
from irjax.engine.dyson import green
from irjax.engine.electron_count import for_derivatives
from irjax.engine.energy import StaticFlag, is_cold
from irjax.engine.loop import End, State
from irjax.engine.outcome import Outcome, complaint_of, outcome_of
from irjax.engine.problem import Green, OfFrequency, Problem, SelfEnergy, Unknowns, pack
from irjax.engine.theory import Step, Theory
from irjax.fitting.diagnosis import in_basis
from irjax.iterative.eigenvalue import Stability, eigenvalue_of, without_derivative
from irjax.iterative.implicit import implicit_solution
from irjax.iterative.iteration import report
from irjax.iterative.keywords import Callback
from irjax.iterative.real_vector import to_real_vector
from irjax.linalg import host
from irjax.linalg.deferred import with_derivatives_of
from irjax.linalg.platform import is_accelerated
from irjax.linalg.stacks import inverse
from irjax.linalg.threads import one_blas_thread
from irjax.sampling.basis_set import FiniteTempBasisSet

# Iterations times k-points between two chances of Ctrl-C, for one band: a second or two.
# Each stretch allocates its workspace anew, which can cost as much as an iteration.
_STRETCH = 500_000
# A checkpoint with this residual is a solution, whatever the tolerance is now.
_SOLVED = 1e-5


class Job(NamedTuple):
    """The functions are `Partial`s, so that what they hold may be traced."""

    problem: Problem
    start: Any  # from the problem to its first Unknowns
    finish: Any  # from the problem, its Unknowns, their Green and the Outcome to a result


def run(
    job: Job,
    theory: Theory,
    bases: FiniteTempBasisSet,
    checkpoint: Callable[[], Checkpoint] | None,
) -> tuple[Any, str | None]:
    """What `job.finish` gives, and the text of a warning if it deserves one."""
    problem, settings = job.problem, job.problem.settings
    job = job._replace(problem=replace(problem, settings=replace(settings, callback=None)))
    fixed_job, fixed_theory = host.values_of((job, theory))
    if host.is_concrete(fixed_job, fixed_theory):
        differentiated = is_traced(problem, theory, job.finish)
        drive = partial(
            _run_from_python, fixed_theory, settings.callback, checkpoint, differentiated
        )
        # A user's function may be in NumPy, and want its threads.
        with one_blas_thread() if theory.compilable else nullcontext():
            light = _is_light(fixed_job.problem, theory)
            result, outcome, end = host.run(drive, fixed_job, light=light)
        if differentiated:
            inputs = job.problem, theory, job.finish, end, outcome
            result = with_derivatives_of(_with_derivatives, result, *inputs)
    elif checkpoint is None:
        result, outcome, end = _run_compiled(job, theory, settings.callback)
    else:
        raise TypeError("A checkpoint cannot be kept under jit or vmap. Leave it out here.")
    if settings.finds_eigenvalue:
        result = _with_eigenvalue(result, job.problem, theory, end, outcome)
    result, outcome = in_basis((result, outcome), bases.basis_f)
    return result, None if is_traced(outcome) else complaint_of(outcome, problem, theory)


def _is_light(problem: Problem, theory: Theory) -> bool:
    """Whether all but Σ̃ is best done on the host."""
    model, numbers = problem.model, problem.axis.size * problem.model.h.size
    if problem.devices.mesh is not None:
        return False
    if not (model.is_costly or theory.is_costly):
        return numbers <= host.LIGHT
    needs_host = model.needs_host or theory.needs_host
    return numbers <= host.HEAVY or needs_host or not is_accelerated(model)


def _run_from_python(
    theory: Theory,
    callback: Callback | None,
    checkpoint: Callable[[], Checkpoint] | None,
    differentiated: bool,
    job: Job,
) -> tuple[Any, Outcome, End | None]:
    """Between its steps, this can be interrupted and saved."""
    problem, file = job.problem, checkpoint and checkpoint()
    x, residual = (file and file.read(problem.blank())) or (_first(job), np.inf)
    memory = host.as_local(theory.first_memory(problem, x, residual))
    state = loop.begin(problem, x, memory, theory.observables)
    stretch = max(1, _STRETCH // (problem.model.h.size * problem.model.h.shape[-1]))
    if callback or file or problem.model.is_costly or theory.is_costly:
        stretch = 1
    # A saved solution gives way only to another, or to a better point.
    enough = max(residual, problem.settings.tol)
    worst_to_save = enough if residual <= max(_SOLVED, problem.settings.tol) else np.inf
    while state.running:
        if host.is_active() or not theory.compilable:
            state = loop.advance(problem, theory, state)
        else:
            state = _run_stretch(problem, theory, state, stretch)
        if file and state.iteration.residual <= worst_to_save:
            file.write(_gathered(problem, state), state.iteration.residual)
        _report(callback, state)
    result, outcome, end = _finish(job, state._replace(memory=theory.measured(state.memory)))
    if differentiated:
        outcome = outcome._replace(cold=StaticFlag(bool(_is_cold(problem, end))))
    return (
        result,
        outcome,
        end if differentiated or problem.settings.finds_eigenvalue else None,
    )


@partial(jax.jit, static_argnums=2)
def _run_compiled(
    job: Job, theory: Theory, callback: Callback | None
) -> tuple[Any, Outcome, End | None]:
    problem, theory = host.barrier((job.problem, theory))
    # Copied to every device, so that each process can read the whole of a gradient.
    problem = problem.devices.split(problem, None)
    fixed, start, fixed_theory = lax.stop_gradient((problem, job.start, theory))
    x = start(fixed)
    memory = fixed_theory.first_memory(fixed, x, np.inf)
    state = loop.begin(fixed, x, memory, theory.observables)
    state = _iterate(fixed, fixed_theory, state, fixed.settings.max_iterations, callback)
    if theory.is_user_defined:  # or a Σ̃ that was refused would leave Hartree-Fock
        iteration = state.iteration
        x = nan_unless(~jnp.isnan(iteration.residual), iteration.x)
        state = state._replace(iteration=iteration._replace(x=x))
    g, outcome, end = _end_of(fixed, state._replace(memory=theory.measured(state.memory)))
    result = _concluded(problem, theory, job.finish, end, outcome, g.iw)
    return result, outcome, end if problem.settings.finds_eigenvalue else None


def _iterate(
    problem: Problem,
    theory: Theory,
    state: State,
    steps: Any,
    callback: Callback | None = None,
) -> State:
    end = state.iteration.steps + steps

    def advance(state: State) -> State:
        state = loop.advance(problem, theory, state)
        _report(callback, state)
        return state

    return lax.while_loop(lambda s: s.running & (s.iteration.steps < end), advance, state)


_run_stretch = jax.jit(_iterate, donate_argnums=2)


def _report(callback: Callback | None, state: State) -> None:
    iteration = state.iteration
    report(callback, iteration.steps, residual=iteration.residual, **state.observed)


@host.staged
def _first(job: Job) -> Unknowns:
    return job.start(job.problem)


@host.staged
def _gathered(problem: Problem, state: State) -> Unknowns:
    return problem.devices.split(state.last_evaluated(problem), None)


def _end_of(problem: Problem, state: State) -> tuple[Green, Outcome, End]:
    x = state.last_evaluated(problem)
    g = green(problem, x, state.reference)
    end = End(x, state.reference, state.search.count_sets_mu, state.memory)
    return g, outcome_of(problem, state, g.iw, x.sigma.dynamic), end


@host.staged
def _finish(job: Job, state: State) -> tuple[Any, Outcome, End]:
    g, outcome, end = _end_of(job.problem, state)
    return job.finish(job.problem, end.x, g, outcome), outcome, end


@host.staged
def _is_cold(problem: Problem, end: End) -> Any:
    return is_cold(problem, green(problem, end.x, end.reference).iw)


@jax.jit
def _with_derivatives(
    problem: Problem, theory: Theory, finish: Any, end: End, outcome: Outcome
) -> Any:
    problem = problem.devices.split(problem, None)
    g_iw = green(lax.stop_gradient(problem), end.x, end.reference).iw
    return _concluded(problem, theory, finish, end, outcome, g_iw)


def _concluded(
    problem: Problem,
    theory: Theory,
    finish: Any,
    end: End,
    outcome: Outcome,
    g_iw: OfFrequency,
) -> Any:
    """The result, as a function of the problem and the theory that JAX can differentiate."""
    fixed = lax.stop_gradient(problem)
    problem = for_derivatives(problem, g_iw, end.count_sets_mu)
    rough, theory = theory.rough(), theory.at_solution()
    vector, unpack = pack(fixed, end.x)

    def equations(problem: Problem, theory: Theory, vector: jax.Array) -> jax.Array:
        return pack(fixed, loop.equations(problem, theory, end, unpack(vector)))[0]

    vector = implicit_solution(
        partial(equations, problem, theory),
        vector,
        outcome.report.converged,
        fixed.settings,
        None if rough is None else partial(equations, *lax.stop_gradient((problem, rough))),
    )
    x = unpack(vector)
    g = green(problem, x, end.reference)
    if end.memory is not None:  # once more, for the derivatives of what it measured
        memory = theory.respond(problem, Step(g, x.sigma, end.memory)).memory
        outcome = outcome._replace(memory=memory)
    return finish(problem, x, g, outcome)


def _with_eigenvalue(
    result: Any, problem: Problem, theory: Theory, end: Any, outcome: Outcome
) -> Any:
    eigenvalue = _eigenvalue(
        *host.values_of((problem, theory, end)), outcome.report.converged
    )
    eigenvalue = without_derivative(eigenvalue, problem, theory)

    def is_solution(x: Any) -> bool:
        return isinstance(x, Stability)

    def filled(x: Any) -> Any:
        return replace(x, leading_eigenvalue=eigenvalue) if is_solution(x) else x

    return jax.tree.map(filled, result, is_leaf=is_solution)


@jax.jit
def _eigenvalue(problem: Problem, theory: Theory, end: End, converged: Any) -> jax.Array:
    """Of Σ → G → Σ. μ and the distance follow Σ at once, and so are eliminated."""
    sigma, rebuild_sigma = to_real_vector(end.x.sigma[:2])
    numbers, rebuild_numbers = to_real_vector((end.x.sigma.log_distance, end.x.shift))

    def step(sigma: jax.Array, numbers: jax.Array) -> tuple[jax.Array, jax.Array]:
        fock, dynamic = rebuild_sigma(sigma)
        log_distance, shift = rebuild_numbers(numbers)
        x = Unknowns(SelfEnergy(fock, dynamic, log_distance), shift)
        image, shift = loop.equations(problem, theory.at_solution(), end, x)
        return to_real_vector(image[:2])[0], to_real_vector((image.log_distance, shift))[0]

    slope, identity = jax.linearize(step, sigma, numbers)[1], jnp.diag(1 + 0 * numbers)
    of_sigma, of_numbers = lax.map(lambda v: slope(0 * sigma, v), identity)
    following = matmul(inverse(identity - of_numbers), of_sigma)

    def with_numbers_following(v: jax.Array) -> jax.Array:
        direct, force = slope(v, 0 * numbers)
        return direct + matmul(force, following)

    return nan_unless(converged, eigenvalue_of(with_numbers_following, sigma))
