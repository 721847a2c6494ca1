"""Where the loop begins: at Σ = 0, or at an earlier result."""

from dataclasses import replace

import jax

from irjax.engine.dyson import green, static_mu
from irjax.engine.electron_count import count_electrons, is_gapped
from irjax.engine.problem import Problem, SelfEnergy, Unknowns
from irjax.lattice.approximation import Approximation, bare_susceptibility
from irjax.lattice.band import parts_of
from irjax.lattice.result import Result
from irjax.linalg.host import xp

_FIRST_DISTANCE = 0.1


def first_unknowns(
    approximation: Approximation | None, earlier: Result | None, problem: Problem
) -> Unknowns:
    band, grid = parts_of(problem)
    x, least = problem.blank(), _FIRST_DISTANCE
    if earlier is not None:
        exchange, dynamic = map(band.as_matrices, (earlier.sigma_exchange, earlier.sigma_iw))
        shift = x.shift if band.count is None else _shift_of(earlier, problem)
        x = Unknowns(SelfEnergy(band.h + exchange, dynamic), shift)
    if approximation is None or approximation.instability is None:
        return x
    if earlier is not None:
        before = approximation.distance(band.v, earlier.chi0_iw)
        least = xp.where(before > 0, xp.minimum(before, least), least)
    chi0 = bare_susceptibility(grid, band.as_scalars(green(problem, x).iw))
    distance = xp.maximum(approximation.distance(band.v, chi0), least)
    return x._replace(sigma=x.sigma._replace(own=xp.log(distance)))


def _shift_of(earlier: Result, problem: Problem) -> jax.Array:
    """Of μ from the static levels, at the filling and the temperature that it had."""
    band, model = parts_of(problem)[0], earlier.model
    filling = earlier.filling if model.filling is None else model.filling
    then = replace(band, count=filling[None] / 2)
    problem = replace(problem, model=then, axis=problem.axis.rescale(earlier.beta))
    levels = model.dispersion + earlier.sigma_exchange
    sigma = SelfEnergy(*map(band.as_matrices, (levels, earlier.sigma_iw)))
    count = count_electrons(problem, band.as_matrices(earlier.g_iw))
    gapped = is_gapped(problem, count, xp.array(False))
    return xp.where(gapped, 0, earlier.mu - static_mu(problem, sigma))
