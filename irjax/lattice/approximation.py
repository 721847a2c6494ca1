"""The built-in theories of a lattice: Σ̃(r, τ) = V(r, τ) G(r, τ), with V made from χ₀.

A ladder 1/(1 - S) diverges at S = 1, and a start often lies beyond that. So the distance
δ = 1 - S is an unknown of its own, and the ladders are summed with the interaction divided
by S + δ. That keeps every iterate on the physical side, and is exact at the solution. It
also takes the stiffness out of the map as δ → 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax

from irjax._arrays import xp
from irjax.engine.dyson import green
from irjax.engine.problem import OfFrequency, Problem, Unknowns
from irjax.engine.spin import DEGENERATE
from irjax.engine.theory import Response, Step, Theory
from irjax.lattice.diagrams import (
    Coupling,
    Diagrams,
    Formula,
    Vertices,
    diagrams_of,
    evaluated,
)
from irjax.lattice.multi_orbital import spin_of

# About dS/d(ln δ) near the instability, by which a larger Σ damps χ₀.
_FEEDBACK = 0.2
# Nearer than this, Σ and χ overshoot one another, so that plain steps may never settle.
_STIFF = 0.11
FIRST_DISTANCE = 0.1  # from the instability of a ladder, or more if the start allows it


@jax.tree_util.register_static
@dataclass(frozen=True)
class Approximation(Theory):
    """Its formulas take the bare vertices and χ₀(q, iΩ)."""

    name: str
    # The coupling of each ladder, by the name of the susceptibility that it gives.
    ladders: Callable[[Vertices], dict[str, Coupling]]
    interaction: Formula  # V
    # The retarded part of the pairing interaction.
    singlet: Formula
    triplet: Formula
    rings: Formula  # the term of Φ̃ at that q and Ω, whose slope in χ₀ gives V
    of_spinors: "Approximation | None" = None  # None if this is that one

    observables: tuple[str, ...] = ("stoner",)  # type: ignore[misc]

    def in_spin_orbitals(
        self, ladders: Any, interaction: Formula, pairing: Formula, rings: Formula
    ) -> "Approximation":
        """This theory, which also knows these formulas for a model of spinors."""
        formulas = ladders, interaction, pairing, pairing, rings
        return replace(
            self,
            of_spinors=Approximation(self.name, *formulas, observables=self.observables),
        )

    def for_model(self, model: Any) -> "Approximation":
        if spin_of(model) == DEGENERATE or self.of_spinors is None:
            return self
        return replace(self.of_spinors, name=self.name)

    @property
    def has_ladders(self) -> bool:
        return bool(self.ladders(Vertices(*[Coupling(0.0)] * 3)))

    def __call__(self, problem: Problem, g_iw: OfFrequency) -> OfFrequency:
        return self._response(problem, g_iw, None).dynamic

    def respond(self, problem: Problem, step: Step) -> Response:
        return self._response(problem, step.g.iw, step.sigma.log_distance)

    def _response(self, problem: Problem, g_iw: OfFrequency, log_distance: Any) -> Response:
        if self.interaction is no_diagram:
            return Response(xp.zeros_like(g_iw))
        diagrams = diagrams_of(problem)
        g = diagrams.in_real_space(g_iw)
        chi0 = diagrams.bubble(g)
        stoner, distance = self.stability(diagrams, chi0)
        if not self.has_ladders:
            dynamic = diagrams.second_order(self.interaction, chi0, g)
            return Response(dynamic, observed=(stoner,) if self.observables else ())
        v = diagrams.vertices.scaled(scale_of(distance, log_distance))
        dynamic = diagrams.dressed(self.interaction, v, chi0, g)
        return guarded(Response(dynamic, observed=(stoner,)), distance, log_distance)

    def functional(self, problem: Problem, g_iw: OfFrequency) -> jax.Array:
        if self.rings is no_diagram:
            return xp.zeros((), g_iw.real.dtype)
        diagrams = diagrams_of(problem)
        chi0 = diagrams.bubble(diagrams.in_real_space(g_iw))
        return problem.axis.bosons.matsubara_sum(diagrams.mean(self.rings, chi0))

    def susceptibility(self, channel: str) -> Formula:
        """χ₀ with the theory's ladder in this channel, if it has one."""

        def formula(v: Vertices, chi0: jax.Array) -> jax.Array:
            ladders = self.ladders(v)
            ladder = ladders.get(channel)
            if self.of_spinors is None and channel != "bare":  # one ladder holds both
                ladder = next(iter(ladders.values()), None)
            return chi0 if ladder is None else ladder.susceptibility(chi0)

        return formula

    def stability(self, diagrams: Diagrams, chi0: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The Stoner factor, and 1 - S of the theory's own ladders."""
        static, ladders = diagrams.static(chi0), self.ladders(diagrams.vertices)
        factors = {name: v.instability(static) for name, v in ladders.items()}
        stoner = diagrams.stoner(static, factors.get("spin"))
        return stoner, 1 - xp.stack([0 * stoner, *factors.values()]).max()


# By the names that results know them. Each is added where it is defined.
APPROXIMATIONS: dict[str, Approximation] = {}


def registered(approximation: Approximation) -> Approximation:
    return APPROXIMATIONS.setdefault(approximation.name, approximation)


def no_diagram(v: Vertices, chi0: jax.Array) -> jax.Array:
    return xp.zeros_like(chi0)


def scale_of(distance: jax.Array, log_distance: Any) -> Any:
    """1/(S + δ), from the measured 1 - S and the unknown ln δ."""
    if log_distance is None:
        return xp.ones_like(distance)
    return 1 / (1 - distance + xp.exp(log_distance))


def guarded(response: Response, distance: jax.Array, log_distance: Any) -> Response:
    """With the step of the unknown ln δ towards the measured distance."""
    if log_distance is None:
        return response
    assumed = xp.exp(log_distance)
    return response._replace(
        log_distance=log_distance + xp.tanh((distance - assumed) / (assumed + _FEEDBACK)),
        may_stop=xp.abs(distance - assumed) < assumed / 10,
        may_spiral=assumed < _STIFF,
    )


def with_distance(
    start: Any, theory: Approximation, before: Any, problem: Problem
) -> Unknowns:
    """The ladders begin no nearer to their instability than they were `before`."""
    x = start(problem)
    least = xp.where(before > 0, xp.minimum(before, FIRST_DISTANCE), FIRST_DISTANCE)
    distance = xp.maximum(evaluated(_distance, theory, problem, green(problem, x).iw), least)
    return x._replace(sigma=x.sigma._replace(log_distance=xp.log(distance)))


def _distance(theory: Approximation, problem: Problem, g_iw: OfFrequency) -> Any:
    diagrams = diagrams_of(problem)
    chi0 = diagrams.bubble(diagrams.in_real_space(g_iw))
    return theory.stability(diagrams, chi0)[1]
