"""Non-local corrections to DMFT by ladder dual fermions.

The dual G̃ is what the lattice's G has beyond the impurity's g. It interacts through the
impurity's vertex F, which forms a ladder in the spin and in the charge channel:

    X̃_q(ν, ω) = -mean_k G̃_k(ν) G̃_k+q(ν + ω),   F_q = (1 + T F X̃_q)⁻¹ F
    V_q = Σ_channels (n/2) T F X̃_q (F_q - F/2),   n = 3 for the spin and 1 for the charge
    Σ̃_k(ν) = T Σ_ν′ F_charge(ν, ν′, 0) G̃_local(ν′)
             + T Σ_ω mean_q V_q(ν, ν, ω) G̃_k+q(ν + ω)
    Σ = Σ_impurity + Σ̃ / (1 + g Σ̃)

The first term, and the second with U for F, are summed over all frequencies.
"""

import math
from dataclasses import replace
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple, Unpack

import jax
import numpy as np
from jax.tree_util import Partial

from irjax._arrays import is_traced, nan_unless, xp
from irjax._checks import require_type, whole_number
from irjax._memory import require_memory
from irjax._pytree import pytree
from irjax._warnings import warn
from irjax.embedding.dmft import dmft
from irjax.embedding.response import limits
from irjax.embedding.response.dual_vertices import DualVertices, Rungs, dual_vertices
from irjax.embedding.response.impurity_functions import of_impurity
from irjax.embedding.response.medium import medium_of
from irjax.embedding.response.stability import (
    distance_to_instability,
    largest_real,
    once_for_equal,
    with_slope,
)
from irjax.embedding.results import DmftResult
from irjax.engine import driver
from irjax.engine.dyson import green
from irjax.engine.filling import default_tol
from irjax.engine.outcome import Outcome
from irjax.engine.problem import Green, Problem, SelfEnergy, Unknowns
from irjax.engine.theory import Response, Step, Theory
from irjax.iterative.iteration import Settings
from irjax.iterative.keywords import LoopKeywords, shared_keywords
from irjax.kspace.mesh import described, to_momenta, to_sites
from irjax.lattice import self_consistency
from irjax.lattice.approximation import FIRST_DISTANCE, guarded, scale_of
from irjax.lattice.band import Band
from irjax.lattice.diagrams import diagrams_of
from irjax.lattice.gf2 import GF2
from irjax.lattice.grid import symmetrised
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.models import checked_grid, problem_of, unit_of
from irjax.lattice.result import Result
from irjax.linalg import host
from irjax.linalg.batches import Footprint, mapped, summed
from irjax.linalg.stacks import solve_each
from irjax.sampling.basis_set import FiniteTempBasisSet

NAME = "dual-fermions"
_WEIGHTS = np.array([3 / 2, 1 / 2])  # of the spin and the charge
_FEWEST, _MOST, _FOR_EACH_LAMBDA = 24, 128, 1 / 8  # frequencies in a ladder
_HARMLESS = 0.5  # a factor of the ladders below which they need no guard
_NOISE = 1e-7  # of Σ̃, in the energy unit


@shared_keywords()
def dual_fermions(
    model: Hubbard,
    bases: FiniteTempBasisSet,
    *,
    bath: int | None = None,
    start: DmftResult | str | None = None,
    frequencies: int | None = None,
    **keywords: Unpack[LoopKeywords],
) -> Result:
    """Solve DMFT for one band, and add the spin and charge fluctuations between its sites.

    The result is a lattice's, whose Σ depends on k. Its `stoner` is the leading factor of
    the ladders, which stays below one. The bath remains that of DMFT. It has first
    derivatives.

    Args:
        bath, start: For `dmft`. The bath may have six levels.
        frequencies: How many a ladder keeps: a multiple of 4, up to 128. The error falls as
            its third power, and the time grows as its fourth. By default it is Λ/8 of the
            bases, and at least 24.
    """
    require_type(model, Hubbard, "Dual fermions are for one band: a lattice.Hubbard")
    limits.require_double_precision()
    grid = checked_grid(NAME, model, bases, None)
    settings = Settings.of(keywords, 100 * default_tol(unit_of(model)))
    size = _checked_size(frequencies, bases)
    needed = (
        16 * size**2 * (math.prod(model.mesh) * (30 if is_traced(model) else 12) + 60 * size)
    )
    remedy = "Use a coarser mesh, or fewer frequencies."
    require_memory(needed, described(model.mesh), "for dual fermions", remedy)
    local = dmft(model, bases, bath=bath, start=start)
    medium, solved = medium_of(local)
    two = of_impurity(medium.impurities[0], medium.beta, medium.lambda_)
    theory = DualFermions(dual_vertices(two, bases.basis_f, size), local.sigma_iw, solved)
    problem = problem_of(model, grid.axis, settings, symmetric=True)
    problem = replace(problem, model=_Band(**vars(problem.model)), noise=_NOISE)
    job = driver.Job(
        problem, Partial(_start, host.values_of(theory)), Partial(_result, theory)
    )
    result, complaint = driver.run(job, theory, bases, None)
    if complaint:
        warn(complaint)
    elif not is_traced(result.converged) and not result.converged:
        warn("Not converged: a ladder is beyond its instability. Raise the temperature.")
    return result


def _checked_size(frequencies: Any, bases: FiniteTempBasisSet) -> int:
    if frequencies is not None:
        if whole_number(frequencies, "frequencies", 8) % 4 or frequencies > _MOST:
            raise ValueError(f"frequencies must be a multiple of 4, up to {_MOST}.")
        return int(frequencies)
    size = max(_FEWEST, 4 * math.ceil(bases.lambda_ * _FOR_EACH_LAMBDA / 4))
    if size > _MOST:
        raise ValueError(
            f"With these bases a ladder needs {size} frequencies, and the limit is {_MOST}. "
            "Raise the temperature, or accept fewer by giving frequencies."
        )
    return size


@pytree
class _Band(Band):
    @property
    def sigma_scale(self) -> Any:
        """The impurity's Σ is a difference of inverses of G."""
        return self.unit**2


class _Dual(NamedTuple):
    iw: Any  # G̃[ν, k]
    local: Any  # its coefficients [l]
    sites: Any  # [index, r], at all the frequencies that are used
    opposite: Any  # the same at -r


@pytree
class DualFermions(Theory):
    vertices: DualVertices
    of_impurity: Any  # the dynamic part of its Σ
    is_solved: Any  # whether DMFT was

    observables: ClassVar[tuple[str, ...]] = ("stoner",)
    conserving: ClassVar[bool] = False
    runs_on_host: ClassVar[bool] = True
    is_costly: ClassVar[bool] = True

    def respond(self, problem: Problem, step: Step) -> Response:
        own, log_distance = host.as_local(self), step.sigma.log_distance
        x, g = own.vertices, own.dual(problem, step.g, step.sigma)
        stoner = own.stoner(problem, g)
        distance = 1 - xp.maximum(stoner, _HARMLESS)
        dual = own.ladders(problem, g, scale_of(distance, log_distance))
        dual += _second_order(problem, g) + xp.matmul(x.tadpole, g.local)[:, None]
        constant = xp.matmul(x.static_tadpole, g.local)
        dynamic = own.of_impurity[:, None] + dual / (1 + x.g[:, None] * dual) - constant
        static = (constant - own.hartree(problem, step.g)) * xp.ones_like(problem.model.h)
        response = Response(dynamic.reshape(step.g.iw.shape), static, observed=(stoner,))
        return guarded(response, distance, log_distance)

    def hartree(self, problem: Problem, g: Green) -> Any:
        """The lattice's, which its μ holds, less the impurity's."""
        return self.vertices.u * (
            problem.model.count_of(g.rho)[0] - self.vertices.occupation
        )

    def dual(self, problem: Problem, g: Green, sigma: SelfEnergy) -> _Dual:
        """G̃ = (1 - g s)² G - g (1 - g s), where s is what Σ has beyond the impurity's."""
        model: Any = problem.model
        rows, impurity = (len(g.iw), -1), self.vertices.g[:, None]
        static = (sigma.fock - model.h).mean() + self.hartree(problem, g)
        rest = 1 - impurity * (
            sigma.dynamic.reshape(rows) + static - self.of_impurity[:, None]
        )
        iw = symmetrised(rest * (rest * g.iw.reshape(rows) - impurity), model.symmetry)
        coefficients = problem.axis.fermions.fit(iw)
        sites = _to_sites(problem, coefficients)
        both = (xp.matmul(self.vertices.uhat, x) for x in (sites, sites.conj()))
        return _Dual(iw, coefficients.mean(axis=1), *both)

    def stoner(self, problem: Problem, g: _Dual) -> Any:
        """The leading eigenvalue of -T F X̃, in either channel."""
        rungs = jax.tree.map(itemgetter(0), self.vertices.of_sigma)
        bubbles = _bubbles(problem, g, rungs)
        vertex, fixed = host.stop_gradient((rungs.vertex, bubbles))

        def in_channels(rows: Any) -> Any:
            return xp.stack([largest_real(-x * rows[:, None]) for x in vertex], axis=1)

        values = once_for_equal(in_channels, fixed)
        q, channel = xp.divmod(xp.argmax(values.real), 2)
        return with_slope(-rungs.vertex[channel] * bubbles[q], values[q, channel])

    def is_stable(self, problem: Problem, g: _Dual) -> Any:
        """A pair of complex eigenvalues may have slipped past the guard."""
        own, problem, g = host.stop_gradient((self, problem, g))
        rungs = jax.tree.map(itemgetter(0), own.vertices.of_sigma)
        bubbles = _bubbles(problem, g, rungs)
        scale = xp.abs(bubbles).max(axis=0) ** 0.5

        def distance(vertex: Any) -> Any:
            left = scale[:, None] * vertex[::-1]
            n = xp.matmul(left * bubbles[:, None], vertex * scale)
            return distance_to_instability(-left * scale, n)[0]

        return ~(xp.stack(list(map(distance, rungs.vertex))).min() <= 0)

    def ladders(self, problem: Problem, g: _Dual, scale: Any) -> Any:
        """Their Σ̃[ν, k], less the second order in U."""
        x = self.vertices

        def at_frequency(share: Any, outgoing: Any, *parts: Any) -> Any:
            rungs = Rungs(*parts)
            bubbles = _bubbles(problem, g, rungs)
            v = xp.tensordot(_closed(rungs, bubbles, scale, 1 / 2), _WEIGHTS, (1, 0))
            v -= x.u**2 * bubbles.sum(axis=1, keepdims=True)
            return share * _to_momenta(problem, v.T) / len(v) * g.sites[outgoing]

        # Each -ω is the conjugate of ω at -ν.
        shares = np.append(1 / 2, np.ones(len(x.outgoing) - 1)) / problem.axis.beta
        zero = xp.zeros((x.outgoing.shape[1], g.sites.shape[1]), complex)
        stacks = shares, x.outgoing, *x.of_sigma
        total = summed(at_frequency, _footprint(g, x.of_sigma), zero, *stacks)
        positive, negative = xp.split(_to_momenta(problem, total), 2)
        sigma = positive + negative.conj()
        return xp.matmul(x.extension, xp.vstack([sigma.real, sigma.imag]))

    def susceptibilities(self, problem: Problem, g: _Dual, scale: Any) -> Any:
        """[ω, q, channel]."""

        def at_frequency(*parts: Any) -> Any:
            rungs = Rungs(*parts)
            return _closed(rungs, _bubbles(problem, g, rungs), scale, 0)[..., 0]

        rungs = self.vertices.of_chi
        return self.vertices.chi[:, None] + mapped(
            at_frequency, _footprint(g, rungs), *rungs
        )


def _bubbles(problem: Problem, g: _Dual, rungs: Rungs) -> Any:
    """T X̃[q, p]."""
    products = g.sites[rungs.here] * g.opposite[rungs.there]
    return -products.shape[1] / problem.axis.beta * _to_sites(problem, products).T


def _closed(rungs: Rungs, bubbles: Any, scale: Any, left_out: float) -> Any:
    """legs X̃ [(1 + F X̃)⁻¹ - left_out] legs, as [q, channel, leg]."""

    def of(bubbles: Any) -> Any:
        x, unit = bubbles[:, None, None], np.eye(bubbles.shape[1])
        ladder = solve_each(unit + scale * rungs.vertex * x, rungs.legs)
        return xp.sum(rungs.legs * x.mT * (ladder - left_out * rungs.legs), axis=2)

    return once_for_equal(of, bubbles)


def _footprint(g: _Dual, rungs: Rungs) -> Footprint:
    return Footprint(8 * g.sites.shape[1] * rungs.vertex[0].nbytes)


def _second_order(problem: Problem, g: _Dual) -> Any:
    diagrams = diagrams_of(problem)
    sites = diagrams.in_real_space(g.iw)
    sigma = diagrams.second_order(GF2.interaction, diagrams.bubble(sites), sites)
    return sigma.reshape(g.iw.shape)


def _to_sites(problem: Problem, x: Any) -> Any:
    mesh = problem.model.mesh
    return to_sites(x.reshape(*x.shape[:-1], *mesh) + 0j, mesh, x.ndim - 1).reshape(x.shape)


def _to_momenta(problem: Problem, x: Any) -> Any:
    mesh = problem.model.mesh
    return to_momenta(x.reshape(*x.shape[:-1], *mesh), mesh, x.ndim - 1).reshape(x.shape)


def _start(theory: DualFermions, problem: Problem) -> Unknowns:
    """The solution of DMFT, with ladders that are at a distance from their instability."""
    sigma, shift = problem.blank()
    local = host.as_local(theory.of_impurity).reshape(-1, *[1] * problem.model.h.ndim)
    sigma = sigma._replace(dynamic=sigma.dynamic + local)
    own, g = host.as_local(theory), green(problem, Unknowns(sigma, shift))
    distance = xp.clip(
        1 - own.stoner(problem, own.dual(problem, g, sigma)), FIRST_DISTANCE, 1 - _HARMLESS
    )
    return Unknowns(sigma._replace(log_distance=xp.log(distance)), shift)


def _result(
    theory: DualFermions, problem: Problem, x: Unknowns, g: Green, outcome: Outcome
) -> Result:
    result = self_consistency.result_of(None, problem, x, g, outcome)
    own = host.as_local(theory)
    dual = own.dual(problem, g, x.sigma)
    stoner = own.stoner(problem, dual)
    scale = scale_of(1 - xp.maximum(stoner, _HARMLESS), x.sigma.log_distance)
    chi = own.susceptibilities(problem, dual, scale).reshape(*result.chi0_iw.shape, 2)
    static = (x.sigma.fock - problem.model.h).mean()
    is_stable = own.is_stable(problem, dual)
    chi, converged = nan_unless(is_stable, chi), result.converged & own.is_solved & is_stable
    return replace(
        result,
        converged=converged,
        # Counted from half filling, so that electrons and holes agree.
        energy=result.energy + static * (result.filling - 1) / 2,
        stoner=stoner,
        sigma_exchange=result.sigma_exchange + static,
        chi_spin_iw=chi[..., 0],
        chi_charge_iw=chi[..., 1],
        method=NAME,
        _distance=1 - stoner,
        _scale=scale,
    )
