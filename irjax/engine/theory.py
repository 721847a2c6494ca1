"""What a theory supplies: the self-energy that G gives."""

from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from irjax._arrays import Scalar
from irjax.engine.problem import Green, Matrices, OfFrequency, Problem, SelfEnergy, Unknowns
from irjax.linalg import host


class Step(NamedTuple):
    """Where the loop is. Most theories need only G."""

    g: Green
    sigma: SelfEnergy  # that made G
    memory: Any = None  # of the theory's last response
    residual: Any = None  # of the last step
    steps_without_progress: Any = None


class Response(NamedTuple):
    dynamic: OfFrequency  # Σ̃
    static: Matrices | None = None  # what it adds to the model's F
    log_distance: jax.Array | None = None  # the next `SelfEnergy.log_distance`
    may_stop: Any = True  # whether the loop may end with this step
    is_new_map: Any = False  # whether Σ̃[G] is not quite the function that it was last time
    may_spiral: Any = False  # whether plain steps may circle around the only solution
    observed: Any = ()  # the values of `Theory.observables`
    miscount: jax.Array | None = None  # the error of the count that this step allows
    memory: Any = None  # not an unknown, but what the next step is to know of this one


class Theory:
    """Σ̃[G]. A subclass defines a call or `respond`, and if `compilable` is a pytree."""

    name: str
    observables: ClassVar[tuple[str, ...]] = ()  # for callbacks
    # Whether the count is right for any μ in a gap, as it is if Σ̃ derives from a functional.
    conserving: ClassVar[bool] = True
    # Whether plain steps settle where the theory is meant to, so that they may be followed.
    plain_steps_settle: ClassVar[bool] = True
    # If so, a wrong sign of Σ̃ gets a warning.
    is_user_defined: ClassVar[bool] = False
    # If not, the Python-driven loop calls it with concrete arrays.
    compilable: ClassVar[bool] = True
    # Whether it is written in `xp`, and so is called as it is from the host.
    runs_on_host: ClassVar[bool] = False
    # Whether it costs far more than the rest of an iteration, whatever the model.
    is_costly: ClassVar[bool] = False
    # Whether a program would have to call back to the host for a part of it.
    needs_host: ClassVar[bool] = False
    # What to do if the count is wrong although the basis holds the solution.
    advice_on_count: ClassVar[str] = ""

    def __call__(self, problem: Problem, g_iw: OfFrequency) -> OfFrequency:
        raise NotImplementedError

    def respond(self, problem: Problem, step: Step) -> Response:
        return Response(self(problem, step.g.iw))

    def functional(self, problem: Problem, g_iw: OfFrequency) -> jax.Array:
        """Φ̃ of a cell, with Σ̃ = δΦ̃/δG. Only thermodynamics needs it."""
        raise NotImplementedError

    def first_memory(self, problem: Problem, x: Unknowns, residual: Scalar) -> Any:
        """A tree of arrays. `residual` is that of the start x, as far as it is known."""
        return None

    def measured(self, memory: Any) -> Any:
        """What a result and its derivatives need of the last memory."""
        return None

    def at_solution(self) -> "Theory":
        """For the point at which its memory was made, where it need search no more."""
        return self

    def rough(self) -> "Theory | None":
        """A cheaper one with nearly the same slope."""
        return None


def response_of(problem: Problem, theory: Theory, step: Step) -> Response:
    """In NumPy, compiled or with JAX's concrete arrays: whichever the theory needs."""
    if theory.runs_on_host and (host.is_active() or not theory.compilable):
        return theory.respond(problem, step)
    return (_compiled if theory.compilable else host.in_jax(_respond))(problem, theory, step)


def _respond(problem: Problem, theory: Theory, step: Step) -> Response:
    return theory.respond(problem, step)


def _numbers(problem: Problem, theory: Theory, step: Step) -> int:
    return sum(map(np.size, jax.tree.leaves((problem, theory, step.g.iw))))


_compiled = host.compiled(_respond, _numbers)
