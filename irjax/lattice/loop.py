"""The loop Σ → G → χ₀ → Σ, as single steps that Python or a compiled loop may drive.

A ladder 1/(1 - S) diverges at S = 1, and a start often lies beyond that. So the distance
δ = 1 - S is an unknown of its own, and the ladders are summed with the interaction divided
by S + δ. That keeps every iterate on the physical side, and is exact at the solution. It
also takes the stiffness out of the map as δ → 0.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import Scalar, is_single_precision
from irjax.lattice.approximation import Approximation, Susceptibilities, bubble, dressed
from irjax.lattice.dyson import Unknowns, dyson, exchange_term, free_start, static_levels
from irjax.lattice.filling import carriers_of, is_gapped, mu_correction, tolerance_for
from irjax.lattice.grid import Grid
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.point_group import representatives
from irjax.lattice.result import Result
from irjax.solve.guard import guarded_step
from irjax.solve.iteration import Iteration, Settings

# About dS/d(ln δ) near the instability, by which a larger Σ damps χ₀.
_FEEDBACK = 0.2
_FIRST_DISTANCE = 0.1
# The most that Im Σ̃ may rise above zero, in units of the frequency.
_ACAUSAL = 0.1
# The largest change of G⁻¹ in one step, relative to G⁻¹.
_TRUST = 2.0


class Measured(NamedTuple):
    mu: jax.Array
    stoner: jax.Array
    stable: jax.Array  # whether 1 - S is near δ, and so positive


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    approximation: Approximation = field(metadata={"static": True})
    model: Hubbard
    grid: Grid
    settings: Settings

    def instability(self, chi0: jax.Array) -> jax.Array:
        """S."""
        measure, static = self.approximation.instability, chi0[0].real
        return (
            jnp.zeros((), static.dtype) if measure is None else measure(self.model, static)
        )

    def susceptibilities(self, chi0: jax.Array, x: Unknowns) -> Susceptibilities:
        scale = 1 / (self.instability(chi0) + jnp.exp(x.log_distance))
        return self.approximation.susceptibilities(self.model, chi0, scale)

    def equations(
        self, x: Unknowns, g: jax.Array, gapped: jax.Array, symmetry: jax.Array | None = None
    ) -> tuple[Unknowns, Measured]:
        """The map whose fixed point is the solution. `symmetry` has the representatives."""
        model, grid, distance = self.model, self.grid, jnp.exp(x.log_distance)
        g_rt = grid.fermion_to_rt(g, symmetry)
        chi0 = grid.boson_to_kw(bubble(g_rt))
        if self.approximation.interaction is None:
            v_rt = model.u**2 * bubble(g_rt)
        else:
            chi = self.susceptibilities(chi0, x)
            v_rt = grid.boson_to_rt(self.approximation.interaction(model, chi))

        mu, mismatch = model.mu, 1 - self.instability(chi0) - distance
        if mu is None:
            assert model.filling is not None
            mu = x.mu + mu_correction(
                grid, g, static_levels(model, x), model.filling, gapped
            )
        image = Unknowns(
            dressed(grid, v_rt, g_rt),
            exchange_term(model, grid, g, symmetry),
            mu,
            x.log_distance + jnp.tanh(mismatch / (distance + _FEEDBACK)),
        )
        stable = jnp.abs(mismatch) < distance / 10
        return image, Measured(x.mu, stoner_factor(model, chi0), stable)

    def pack(self, x: Unknowns) -> jax.Array:
        """A number is repeated at every k, so that its weight is the same on every mesh."""
        static = jnp.stack(
            jnp.broadcast_arrays(x.exchange, x.mu, x.log_distance * self.model._unit)
        )
        rows = jnp.concatenate([x.dynamic.real, x.dynamic.imag, static])
        return self.grid.devices.flattened(rows)

    def unpack(self, vector: jax.Array) -> Unknowns:
        rows = self.grid.devices.unflattened(vector, self.grid.mesh)
        dynamic = lax.complex(*jnp.split(rows[:-3], 2))
        return Unknowns(
            dynamic, rows[-3], rows[-2].mean(), rows[-1].mean() / self.model._unit
        )


class State(NamedTuple):
    iteration: Iteration
    measured: Measured
    symmetry: jax.Array
    gapped: jax.Array
    tol: jax.Array  # the one in force
    converged: jax.Array

    @property
    def running(self) -> jax.Array:
        return self.iteration.can_go_on & ~self.converged


def default_tol(model: Hubbard) -> Scalar:
    return 1e-4 * model._unit if is_single_precision() else 1e-10


def begin(problem: Problem, start: Result | None) -> State:
    model, grid, least = problem.model, problem.grid, jnp.asarray(_FIRST_DISTANCE)
    x = free_start(model, grid)
    if start is not None:
        mu = start.mu if model.mu is None else model.mu
        x = Unknowns(start.sigma_iw, start.sigma_exchange, mu, x.log_distance)
        before = 1 - problem.instability(start.chi0_iw)
        least = jnp.where(before > 0, jnp.minimum(before, least), least)
    chi0 = grid.boson_to_kw(bubble(grid.fermion_to_rt(dyson(model, grid, x))))
    distance = jnp.maximum(1 - problem.instability(chi0), least)
    vector = problem.pack(x._replace(log_distance=jnp.log(distance)))
    zero, no = jnp.zeros((), vector.dtype), jnp.array(False)
    return State(
        Iteration.start(vector, problem.settings),
        Measured(zero, zero, no),
        grid.devices.split(representatives(model), None),
        gapped=no,
        tol=zero,
        converged=no,
    )


def advance(problem: Problem, state: State) -> State:
    model, grid = problem.model, problem.grid
    x = problem.unpack(state.iteration.proposal)
    g, carriers = dyson(model, grid, x), jnp.ones_like(x.mu)
    if model.filling is not None:
        carriers = carriers_of(
            grid.axis.at_half_beta(g), static_levels(model, x), model.filling
        )
    gapped = is_gapped(grid, carriers, state.gapped)
    image, measured = problem.equations(x, g, gapped, state.symmetry)

    anderson = state.iteration.anderson.with_new_goal(gapped != state.gapped)
    iteration = _mixed(problem, state.iteration._replace(anderson=anderson), image, g)
    tol = tolerance_for(
        jnp.where(gapped, 1, carriers), problem.settings.tol, default_tol(model)
    )
    converged = (iteration.residual <= tol) & measured.stable
    return State(
        iteration, measured, state.symmetry, gapped, tol.astype(x.mu.dtype), converged
    )


def stoner_factor(model: Hubbard, chi0: jax.Array) -> jax.Array:
    return jnp.abs(model.u) * chi0[0].real.max()


def is_causal(grid: Grid, dynamic: jax.Array) -> jax.Array:
    """Whether Im Σ̃(k, iν) ≤ 0, as far as it matters to G."""
    return (dynamic.imag - _ACAUSAL * grid.frequencies).max() <= 0


def _mixed(
    problem: Problem, iteration: Iteration, image: Unknowns, g: jax.Array
) -> Iteration:
    def size_of(vector: jax.Array) -> jax.Array:
        step = problem.unpack(vector)
        change = g[0] * (step.dynamic[0] + step.exchange - step.mu)
        return jnp.maximum(jnp.abs(change).max() / _TRUST, jnp.abs(step.log_distance))

    settings, target = problem.settings, problem.pack(image)
    iteration = iteration.after(target, settings)
    causal = is_causal(problem.grid, problem.unpack(iteration.proposal).dynamic)
    waited = iteration.anderson.steps_since_best
    proposal = guarded_step(
        iteration.x, target, iteration.proposal, causal, size_of, settings.mixing, waited
    )
    return iteration._replace(proposal=proposal)
