"""What a theory asks of a lattice model, whether it has one band or several orbitals."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax

from irjax.engine.problem import Problem
from irjax.lattice.vertices import Vertices
from irjax.linalg import host

Formula = Callable[[Vertices, jax.Array], jax.Array]


class Diagrams(Protocol):
    """Each keeps G and χ₀ in the layout that is fastest for it."""

    @property
    def vertices(self) -> Vertices: ...

    def in_real_space(self, g_iw: jax.Array) -> Any: ...

    def bubble(self, g: Any) -> jax.Array:
        """χ₀_ab,cd(r, τ) = G_ac(r, τ) G_db(-r, β - τ)."""

    def static(self, chi0: jax.Array) -> jax.Array:
        """χ₀(q, 0), for a coupling."""

    def stoner(self, static: jax.Array, known: jax.Array | None) -> jax.Array:
        """`known` is the instability of the spin ladder, if the theory has one."""

    def dressed(
        self, interaction: Formula, v: Vertices, chi0: jax.Array, g: Any
    ) -> jax.Array:
        """Σ̃(k, iν), from Σ̃_ac(r, τ) = V_ab,cd(r, τ) G_bd(r, τ)."""

    def second_order(self, interaction: Formula, chi0: jax.Array, g: Any) -> jax.Array:
        """The same for a V that is linear in χ₀, and so can be formed in real space."""

    def mean(self, trace: Formula, chi0: jax.Array) -> jax.Array:
        """Over q, at each frequency."""

    def physical(self, chi: Formula, v: Vertices, chi0: jax.Array) -> jax.Array:
        """Σ_ab χ_aa,bb, as [frequency, *mesh]."""


def diagrams_of(problem: Problem) -> Diagrams:
    diagrams: Diagrams = problem.model.diagrams(problem.axis)  # type: ignore[attr-defined]
    return diagrams


def evaluated(f: Callable[..., Any], theory: Any, problem: Problem, *arrays: Any) -> Any:
    """f(theory, problem, *arrays). Only the diagrams of one band can run on the host."""
    if problem.model.diagrams_run_on_host:  # type: ignore[attr-defined]
        return f(theory, problem, *arrays)
    return _compiled(f, theory, problem, *arrays)


@partial(host.compiled, static_argnums=0)
def _compiled(f: Callable[..., Any], *arguments: Any) -> Any:
    return f(*arguments)
