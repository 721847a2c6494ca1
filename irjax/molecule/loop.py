"""The loop Σ → G → Σ, as single steps that Python or a compiled loop may drive."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from irjax.molecule.approximation import Approximation
from irjax.molecule.dyson import Green, SelfEnergy, dyson, energy_parts
from irjax.molecule.electron_count import Count, CountCondition, count_electrons
from irjax.molecule.hartree_fock import starting_fock_matrix
from irjax.molecule.model import Model, symmetric
from irjax.molecule.safeguards import safe_step
from irjax.molecule.shift_search import ShiftSearch
from irjax.sampling.half_axis import HalfAxis
from irjax.solve.iteration import Iteration, Settings
from irjax.solve.real_vector import to_real_vector

# Sketches of Σ̃ serve until the residual is this small beside it, or stalls this long.
_SKETCH_ACCURACY, _SKETCH_PATIENCE = 1e-5, 3


class Unknowns(NamedTuple):
    sigma: SelfEnergy
    shift: jax.Array  # of μ


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    approximation: Approximation = field(metadata={"static": True})
    model: Model
    mesh: HalfAxis
    sketch_mesh: HalfAxis | None  # of a shorter basis, if the first steps are to be cheap
    settings: Settings

    @property
    def condition(self) -> CountCondition:
        basis = self.mesh.wn.basis
        return CountCondition(basis.beta, self.settings.tol, basis.accuracy or 0.0)

    def green(self, x: Unknowns) -> Green:
        return dyson(self.model, self.mesh, *x)

    def self_energy(self, g: Green, sketch: bool = False) -> SelfEnergy:
        mesh, by_columns = self.mesh, self.mesh.devices.by_columns
        if sketch:
            dynamic = self._sketch(g.iw)
        else:
            g_tau = by_columns(mesh.fermion_to_tau, g.iw)
            sigma_tau = self.approximation.self_energy(self.model.v, mesh, g_tau)
            dynamic = by_columns(mesh.fermion_to_wn, sigma_tau)
        dynamic = symmetric(mesh.devices.split(dynamic, 0))
        return SelfEnergy(self.model.fock_matrix(g.rho), dynamic)

    def equations(self, x: Unknowns) -> Unknowns:
        """What the solution obeys, and so what its derivative is taken from."""
        g = self.green(x)
        shift = jnp.zeros_like(x.shift)
        if self.model.mu is None:
            shift = self.condition.next_shift(
                x.shift, count_electrons(self.model, self.mesh, g)
            )
        return Unknowns(self.self_energy(g), shift)

    def blank(self) -> Unknowns:
        fock = jnp.zeros_like(self.model.h)
        dynamic = jnp.zeros((len(self.mesh.wn.wn), *fock.shape), jnp.result_type(fock, 1j))
        return Unknowns(SelfEnergy(fock, dynamic), jnp.zeros(len(fock), fock.dtype))

    def _sketch(self, g_iw: jax.Array) -> jax.Array:
        """Σ̃ to about seven digits: in single precision, on the times of a shorter basis."""
        short, wn = self.sketch_mesh, self.mesh.wn
        assert short is not None
        size, by_columns = short.tau.basis.size, short.devices.by_columns

        def to_wn(sigma: jax.Array) -> jax.Array:
            sigma_l = short.tau.fit(sigma.astype(g_iw.real.dtype))
            return wn.evaluate(jnp.pad(sigma_l, [(0, wn.basis.size - size)] + [(0, 0)] * 3))

        g = by_columns(lambda g: short.tau.evaluate(wn.fit(g)[:size]), g_iw)
        v, g = jax.tree.map(lambda x: x.astype(jnp.float32), (self.model.v, g))
        return by_columns(to_wn, self.approximation.self_energy(v, short, g))


class State(NamedTuple):
    iteration: Iteration  # of Σ
    search: ShiftSearch
    shift: jax.Array  # the one at which the last step was evaluated
    energy: jax.Array
    converged: jax.Array
    running: jax.Array
    sketching: jax.Array


def hartree_fock_start(problem: Problem) -> Unknowns:
    return _with_fock(
        problem, starting_fock_matrix(problem.model, problem.mesh.wn.basis.beta)
    )


@jax.jit
def _with_fock(problem: Problem, fock: jax.Array) -> Unknowns:
    sigma, shift = problem.blank()
    dynamic = problem.mesh.devices.split_evenly(sigma.dynamic)
    return Unknowns(SelfEnergy(fock, dynamic), shift)


@jax.jit
def begin(problem: Problem, x: Unknowns, residual: float) -> State:
    """`residual` is that of x, as far as it is known."""
    iteration = Iteration.start(_vector_from(problem, x.sigma), problem.settings)
    sketching = _is_far(residual, x.sigma, problem) & (problem.sketch_mesh is not None)
    energy, no, yes = jnp.zeros((), x.shift.dtype), jnp.array(False), jnp.array(True)
    return State(iteration, ShiftSearch.start(x.shift), x.shift, energy, no, yes, sketching)


@partial(jax.jit, static_argnums=2, donate_argnums=1)
def advance(problem: Problem, state: State, sketch: bool) -> State:
    model, mesh, condition = problem.model, problem.mesh, problem.condition
    sigma = _self_energy_from(problem, state.iteration.proposal)

    def at(shift: jax.Array) -> tuple[Green, Count]:
        g = problem.green(Unknowns(sigma, shift))
        return g, count_electrons(model, mesh, g)

    shift, g, count = state.search.evaluate(at, condition, state.iteration.residual)
    image = problem.self_energy(g, sketch)
    iteration = _mixed(problem, state.iteration, sigma, image, g)
    residual, anderson = iteration.residual, iteration.anderson

    search, moved = state.search.after(shift, count, condition, residual, model.v.strength())
    stalled = anderson.steps_since_best >= _SKETCH_PATIENCE
    sketching = _is_far(residual, image, problem) & ~stalled & sketch
    anderson = anderson.with_new_goal(moved | (sketching != sketch))
    anderson = anderson.with_changed_map((search.held != state.search.held).any())
    settled, met = (residual <= problem.settings.tol) & (not sketch), condition.is_met(count)
    return State(
        iteration._replace(anderson=anderson),
        search,
        shift,
        energy_parts(model, mesh, sigma.dynamic, g)._total(),
        converged=settled & met.all(),
        running=iteration.can_go_on & (~settled | moved | (search.held & ~met).any()),
        sketching=sketching,
    )


def last_evaluated(problem: Problem, state: State) -> Unknowns:
    return Unknowns(_self_energy_from(problem, state.iteration.x), state.shift)


def _mixed(
    problem: Problem, iteration: Iteration, sigma: SelfEnergy, image: SelfEnergy, g: Green
) -> Iteration:
    settings = problem.settings
    iteration = iteration.after(_vector_from(problem, image), settings)
    if not settings.mixing_depth:
        return iteration
    proposal = _self_energy_from(problem, iteration.proposal)
    waited = iteration.anderson.steps_since_best
    proposal = safe_step(sigma, image, proposal, g.iw, problem.mesh, settings.mixing, waited)
    return iteration._replace(proposal=_vector_from(problem, proposal))


def _self_energy_from(problem: Problem, vector: jax.Array) -> SelfEnergy:
    sigma: SelfEnergy = to_real_vector(problem.blank().sigma, problem.mesh.devices)[1](
        vector
    )
    return sigma._replace(fock=problem.mesh.devices.split(sigma.fock, None))


def _vector_from(problem: Problem, sigma: SelfEnergy) -> jax.Array:
    return to_real_vector(sigma, problem.mesh.devices)[0]


def _is_far(residual: float | jax.Array, sigma: SelfEnergy, problem: Problem) -> jax.Array:
    floor = _SKETCH_ACCURACY * jnp.abs(sigma.dynamic).max()
    return residual > jnp.maximum(floor, 10 * problem.settings.tol)
