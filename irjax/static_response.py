"""The static susceptibility of any theory, as the derivative of its solution in a field."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import einsum, is_traced, nan_unless, required, working_rounding
from irjax._checks import require_type
from irjax.custom.model import Model
from irjax.embedding.results import DmftResult
from irjax.engine.filling import Filled
from irjax.kspace.mesh import checked_momenta
from irjax.lattice.couplings import mean_field
from irjax.lattice.hubbard import Hubbard, bare_interaction
from irjax.lattice.multi_orbital import (
    MultiOrbital,
    interactions_of,
    spin_of,
    terms_of,
    with_orbitals,
)
from irjax.lattice.result import Result
from irjax.linalg.spin_matrices import with_spin
from irjax.sampling.basis_set import FiniteTempBasisSet

_NOT_SELF_CONSISTENT = "rpa", "second-order", "tpsc", "dual-fermions"
_BUILT_IN = "hartree-fock", "gf2", "gw", "flex"
_MOST_CELLS = 8
# From the strength of a field to the result in it, and half of what that field couples to.
InField = Callable[[Any], tuple[Any, Any]]


def static_susceptibility(
    solver: Callable[..., Any],
    model: Filled,
    bases: FiniteTempBasisSet,
    channel: str = "charge",
    *,
    q: Annotated[Any, "axis"] = None,
    **keywords: Any,
) -> jax.Array:
    """χ(q, 0) of one spin, with all the vertex corrections that the theory implies.

    That is ½ dn/dμ for the charge, and ½ d(n↑ - n↓)/dB for the spin in a field -B (n↑ - n↓).
    It costs two solves and the linear solve of a derivative, and has first derivatives. If
    it is negative, the state is unstable: that is an error, or under jit NaN.

    Args:
        solver: A self-consistent one, such as `lattice.gf2` or `embedding.dmft`; or a
            function of the model and the bases that calls `irjax.solve` with your own
            theory.
        model: A lattice's, or an `irjax.Model`. For the spin, a theory of your own needs a
            `Model` with collinear spins.
        channel: "charge" or "spin".
        q: One point of the mesh in radians, with a period of at most eight cells. It is for
            the solvers of `irjax.lattice`, which then work on that many cells.
        keywords: For the solver.
    """
    if not callable(solver):
        raise TypeError("The first argument is the solver, such as lattice.gf2.")
    require_type(
        model,
        Filled,
        "model must be a lattice's, or an irjax.Model",
        "For a molecule or crystal, take jax.grad of an average in mu or h.",
    )
    if channel not in ("charge", "spin"):
        raise ValueError(f"channel must be 'charge' or 'spin', got {channel!r}.")
    periods, phases = _wave(model, q)
    result = solver(model, bases, **keywords)
    if getattr(result, "method", None) in _NOT_SELF_CONSISTENT:
        raise ValueError(
            f"{result.method} is not self-consistent in all its parts. Its own "
            "susceptibilities are chi_spin_iw and chi_charge_iw."
        )
    unconverged = "The solver has not converged, so there is no susceptibility."
    holds = required(result.converged, unconverged)
    takes_start = "start" in inspect.signature(solver).parameters

    def solve(model: Any, is_alike: bool = True, **more: Any) -> Any:
        start = {"start": result} if takes_start and is_alike else {}
        return solver(model, bases, **keywords | start | more)

    is_uniform = len(phases) == 1
    if is_uniform and channel == "charge":
        in_field = _with_other_mu(solve, model, result)
    elif is_uniform and isinstance(result, DmftResult) and result._order is None:
        in_field = _with_field_keyword(solve, model)
    elif is_uniform and isinstance(model, Model) and model.spin == "collinear":
        in_field = _with_two_blocks(solve, model)
    elif isinstance(result, Result) and result.method in _BUILT_IN:
        in_field = _on_several_cells(solve, result, channel, periods, phases)
    else:
        raise ValueError(
            "With this solver and model, only the uniform charge can be probed. The spin "
            "needs a state without order or field, and in a theory of your own an "
            'irjax.Model with spin="collinear". For DMFT at any q, use '
            "embedding.susceptibility."
        )

    def probed(field: Any) -> tuple[Any, Any]:
        solution, half = in_field(field)
        return half, solution.converged

    zero = jnp.zeros_like(result.mu)
    half, chi, converged = jax.jvp(probed, (zero,), (zero + 1,), has_aux=True)
    holds &= required(converged, unconverged)
    if is_uniform and channel == "charge" and isinstance(model, Hubbard):
        v = bare_interaction(model)  # its μ is counted from the Hartree-Fock shift
        chi = chi / (1 + (2 * jnp.ravel(v)[0] - jnp.mean(v)) * chi)
    slack = working_rounding() ** 0.25
    is_stable = ~(chi < -slack * bases.beta)
    if isinstance(result, DmftResult) and channel == "spin" and result._spin is None:
        is_stable &= jnp.abs(half) < slack  # or it has left the paramagnet
    unstable = (
        f"There is no susceptibility: this state is unstable to {channel} order at this q. "
        "Raise the temperature."
    )
    return jnp.asarray(nan_unless(holds & required(is_stable, unstable), chi))


def _wave(model: Any, q: Any) -> tuple[tuple[int, ...], Any]:
    """The period along each axis, and cos(q·R) in each cell of it."""
    if q is None:
        return (1,) * len(getattr(model, "mesh", ())), np.ones(1)
    if not getattr(model, "mesh", ()) or is_traced(q):
        raise ValueError("q needs a model with a k mesh, and may not be traced.")
    q = np.asarray(checked_momenta(q, model.mesh, "q"))
    q = q.ravel() if q.size == len(model.mesh) else q
    steps = q * np.array(model.mesh) / (2 * np.pi)
    if q.ndim != 1 or np.abs(steps - steps.round()).max() > 1e-6:
        raise ValueError(
            f"q must be one point of the mesh {model.mesh}, in radians; got {q}."
        )
    periods = tuple(
        side // math.gcd(side, round(x)) for side, x in zip(model.mesh, steps, strict=True)
    )
    if math.prod(periods) > _MOST_CELLS:
        raise ValueError(
            f"This q has a period of {math.prod(periods)} cells; the limit is {_MOST_CELLS}."
        )
    return periods, np.cos(np.array(list(np.ndindex(periods))) @ q)


def _with_other_mu(solve: Callable[..., Any], model: Any, result: Any) -> InField:
    if isinstance(result, Result) and isinstance(model, MultiOrbital):
        model = _with_static_response(result)

    def in_field(shift: Any) -> tuple[Any, Any]:
        solution = solve(replace(model, mu=result.mu + shift, filling=None))
        return solution, solution.filling / 2

    return in_field


def _with_field_keyword(solve: Callable[..., Any], model: Any) -> InField:
    def in_field(field: Any) -> tuple[Any, Any]:
        solution = solve(model, False, field=field)
        up, down = jnp.diagonal(solution.density_matrix).real.reshape(-1, 2).T
        return solution, jnp.sum(up - down) / 2

    return in_field


def _with_two_blocks(solve: Callable[..., Any], model: Model) -> InField:
    signs = np.array([1, -1]).reshape(2, *[1] * (model.h.ndim - 1))
    operator = signs * np.eye(model.h.shape[-1], dtype=model.h.real.dtype)

    def in_field(field: Any) -> tuple[Any, Any]:
        solution = solve(replace(model, h=model.h - field * operator))
        moment = jnp.sum(operator * solution.density_matrix.real) / math.prod(model.mesh)
        return solution, moment / 2

    return in_field


def _on_several_cells(
    solve: Callable[..., Any], result: Result, channel: str, periods: Any, phases: Any
) -> InField:
    """A uniform change of μ is of second order here, so the filling is held."""
    model = _with_static_response(result)
    has_spins = model.spinors or channel == "spin"
    h = model.h if model.spinors or not has_spins else with_spin(model.h)
    signs = np.tile([1, -1 if channel == "spin" else 1][: 1 + has_spins], model.n_orbitals)
    operator = np.diag(np.kron(phases, signs)).astype(h.real.dtype)
    listed = [
        ([a + cell * model.n_orbitals for a in site], v)
        for cell, (site, v) in product(range(len(phases)), interactions_of(model))
    ]
    sites, interactions = zip(*listed, strict=True)
    h, filling = _in_larger_cell(h, periods), len(phases) * result.filling

    def in_field(field: Any) -> tuple[Any, Any]:
        larger = MultiOrbital(
            h - field * operator,
            interactions,
            filling=filling,
            sites=sites,
            spinors=has_spins,
        )
        solution = solve(larger, False, start=None)
        return solution, jnp.sum(operator * solution.density_matrix.real) / (
            2 * phases @ phases
        )

    return in_field


def _with_static_response(result: Result) -> MultiOrbital:
    """If its h holds the static Σ already, that is taken out, so that it can respond."""
    model = with_orbitals(result.model)
    if model.hartree_fock:
        return model
    spin, h = spin_of(model), model.h + 0j
    rho = result.density_matrix / spin.degeneracy
    for rows, v in terms_of(model):
        block = np.ix_(rows, rows)
        h = h.at[..., *block].add(-mean_field(v, rho[block][None], spin)[0])
    return replace(model, h=h, hartree_fock=True)


def _in_larger_cell(h: Any, periods: tuple[int, ...]) -> Any:
    """h[*mesh, a, b] between the (cell, orbital) of a period, on the smaller zone."""
    for axis, period in reversed(list(enumerate(periods))):  # the last is the fastest
        side, cells = h.shape[axis], np.arange(period)
        k = 2 * np.pi / side * np.arange(side).reshape(period, -1, 1, 1)
        waves = jnp.asarray(np.exp(1j * k * (cells[:, None] - cells)) / period)
        x = jnp.moveaxis(h, axis, 0)
        x = x.reshape(period, side // period, *x.shape[1:])
        x = einsum("gkrs,gk...ab->k...rasb", waves, x)
        h = jnp.moveaxis(x.reshape(*x.shape[:-4], period * h.shape[-1], -1), 0, axis)
    return h
