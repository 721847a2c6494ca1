"""The search for the temperature at which the pairing eigenvalue reaches one."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from irjax._arrays import freeze, is_single_precision, is_traced, nan_unless, xp
from irjax._checks import positive_number
from irjax._pytree import pytree
from irjax._warnings import warn
from irjax.iterative.convergence import Convergence
from irjax.iterative.implicit import following_root
from irjax.iterative.iteration import report
from irjax.iterative.keywords import Callback
from irjax.iterative.root import Probe, find_root_carrying
from irjax.lattice.flex import flex
from irjax.lattice.gap import linearised_gap
from irjax.lattice.gf2 import gf2
from irjax.lattice.gw import gw
from irjax.lattice.hartree_fock import hartree_fock
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.models import Lattice, checked_grid, unit_of
from irjax.lattice.one_shot import rpa, second_order_result
from irjax.lattice.result import GapResult, Result, require_one_result
from irjax.linalg import host
from irjax.sampling.basis_set import FiniteTempBasisSet

_SELF_CONSISTENT, _ONE_SHOT = (flex, gw, gf2, hartree_fock), (rpa, second_order_result)
_MOST_TEMPERATURES = 60
_FIRST_TEMPERATURE = 0.25  # in tenths of the bandwidth plus the interaction
_STEP = 0.5  # the longest, in ln T
_LOOSEST = 1e-3  # of λ - 1 at the end
_NEGLIGIBLE = 0.1  # a λ below this need not have converged
_NEAR_ORDER = 0.02  # the share by which 1 - S may miss its limit


@pytree
class Transition(Convergence):
    """What comes first on cooling: pairing, order, or else the floor.

    `iterations` counts the temperatures, and `converged` says whether the outcome is known.

    Attributes:
        tc: The critical temperature. NaN unless `superconducting`.
        superconducting: Whether λ has reached 1.
        ordered: Whether a ladder, of spin or of charge, has reached `stoner_limit` first.
        floor: The temperature of the bases, below which the search does not go.
        state: The solution at the last temperature, 1/`state.beta`.
        gap: Its leading gap.
    """

    _shown = "tc", "superconducting", "ordered", "converged"

    tc: jax.Array
    superconducting: jax.Array
    ordered: jax.Array
    floor: jax.Array
    state: Result
    gap: GapResult


class _Trial(NamedTuple):
    state: Result
    gap: GapResult


Attempt = Callable[[Lattice, FiniteTempBasisSet, Result | None], _Trial]


def critical_temperature(
    model: Lattice,
    bases: FiniteTempBasisSet,
    symmetry: Any = None,
    *,
    channel: str | None = None,
    solver: Callable[..., Result] = flex,
    stoner_limit: float = 0.999,
    callback: Callback | None = None,
    **keywords: Any,
) -> Transition:
    """Cool from above, each time from the last solution, until λ of `linearised_gap` is 1.

    Tc is differentiable in the model. Without a Tc, a warning says what came first.

    Args:
        bases: From `model.choose_bases(beta)`, at the lowest temperature to try.
        symmetry, channel: As for `linearised_gap`.
        solver: `flex`, `rpa`, `gw`, `gf2`, `hartree_fock` or `second_order_result`.
        stoner_limit: The factor of a ladder from which on the state counts as ordered.
        callback: Called on the host after each temperature, with one object that has the
            attributes `iteration`, `residual`, `temperature`, `eigenvalue` and `stoner`.
        keywords: For the solver. At the end, |λ - 1| is below 100 `tol`, and below 1e-3.
            With a result or a transition as `start`, the search begins at its temperature.
    """
    if solver not in _SELF_CONSISTENT + _ONE_SHOT:
        raise TypeError(
            "solver must be lattice.flex, rpa, gw, gf2, hartree_fock or second_order_result."
        )
    if not positive_number(stoner_limit, "stoner_limit") < 1:
        raise ValueError(f"stoner_limit must lie below 1, got {stoner_limit}.")
    if "checkpoint" in keywords:
        raise TypeError("The search takes no checkpoint, since its temperature changes.")
    if keywords.keys() & {"order", "field"}:
        raise TypeError("Tc is found in the normal state, without order or field.")
    first = keywords.pop("start", None)
    first = first.state if isinstance(first, Transition) else first
    if first is not None:
        require_one_result(first)
    checked_grid(solver.__name__, model, bases, keywords.get("device_mesh"))
    tol = positive_number(
        keywords.get("tol") or (1.0 if is_single_precision() else 1e-10), "tol"
    )
    aim = min(100 * tol, _LOOSEST)

    def attempt(model: Lattice, bases: FiniteTempBasisSet, start: Result | None) -> _Trial:
        warm = {"start": start} if solver in _SELF_CONSISTENT else {}
        state = solver(model, bases, **warm, **keywords)
        return _Trial(state, linearised_gap(state, symmetry, channel=channel))

    fixed = host.values_of((model, bases, first))
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = _search(attempt, *fixed, (aim, 1 - stoner_limit), callback, caught)
    if not is_traced(found) and not found.superconducting:
        warn(_explain(found, caught))
    if not is_traced(model):
        return found
    return _with_derivatives(attempt, found, model, fixed[1])


def _with_derivatives(
    attempt: Attempt, found: Transition, model: Lattice, bases: FiniteTempBasisSet
) -> Transition:
    """As the model changes, β follows so that λ stays at 1, and the state follows both."""

    def at(beta: jax.Array, model: Lattice, bases: Any, start: Result) -> _Trial:
        return attempt(model, bases.rescale(beta), start)

    beta, (state, gap) = following_root(
        at,
        lambda trial: trial.gap.eigenvalue - 1,
        found.state.beta,
        found.superconducting,
        _Trial(found.state, found.gap),
        *(model, bases, found.state),
    )
    return replace(
        found, tc=nan_unless(found.superconducting, 1 / beta), state=state, gap=gap
    )


def _search(
    attempt: Attempt,
    model: Lattice,
    bases: FiniteTempBasisSet,
    earlier: Result | None,
    limits: tuple[Any, float],
    callback: Callback | None,
    caught: Any,
) -> Transition:
    """With concrete values, Python drives it, and each solver runs as it does for a user."""
    aim, least = limits
    is_concrete = host.is_concrete(model, bases, earlier, aim)

    def tried(log_beta: Any, start: Result | None) -> _Trial:
        beta = xp.minimum(xp.exp(log_beta), largest_beta)
        with host.as_usual():
            caught.clear()
            return attempt(model, bases.rescale(beta), start)

    def verdict(trial: _Trial) -> tuple[Any, Any, Any]:
        """The excess of λ, that of the ladders, and whether both are known."""
        state, gap = trial
        numbers = gap.eigenvalue, state._distance, gap.converged, state.converged
        eigenvalue, distance, paired, solved = host.as_local(numbers)
        order = xp.tanh(xp.log(least / xp.maximum(distance, 1e-3 * least)) / 10)
        is_beyond = (solved | (state.method == "rpa")) & (order > 0)
        paired = paired | (solved & (xp.abs(eigenvalue) < _NEGLIGIBLE))
        return xp.where(paired, eigenvalue - 1, -1), order, paired | is_beyond

    def probe(log_beta: Any, carry: Any) -> tuple[Probe, Any]:
        count, residuals, last = carry
        trial = host.cond(count > 0, lambda: tried(log_beta, last.state), lambda: last)
        pairing, order, known = verdict(trial)
        value = xp.maximum(pairing, order)
        state, gap = trial
        beta, eigenvalue, solved = host.as_local(
            (state.beta, gap.eigenvalue, state.converged)
        )
        measured = 1 / beta, xp.where(solved, eigenvalue, np.nan), state.stoner
        names = "temperature", "eigenvalue", "stoner"
        report(
            callback,
            count + 1,
            residual=xp.abs(pairing),
            **dict(zip(names, measured, strict=True)),
        )
        done = ~known | _is_reached(pairing, order, aim).any()
        done |= (log_beta >= xp.log(largest_beta)) & (value < 0)
        return Probe(value, 0.3, done), (
            count + 1,
            host.put(residuals, count, xp.abs(pairing)),
            trial,
        )

    unit = unit_of(model)
    with host.in_numpy() if is_concrete else nullcontext():
        largest_beta, unit = host.as_local((bases.beta, unit))
        beta = host.as_local(earlier.beta) if earlier else 1 / (_FIRST_TEMPERATURE * unit)
        first = xp.log(xp.minimum(beta, largest_beta))
        residuals = xp.full(_MOST_TEMPERATURES, np.nan, first.dtype)
        start = xp.zeros((), int), residuals, tried(first, earlier)
        log_beta, (count, residuals, trial) = find_root_carrying(
            probe, first, start, _STEP, 1.0, _MOST_TEMPERATURES
        )
        pairing, order, known = verdict(trial)
        paired, ordered = _is_reached(pairing, order, aim) & known
        too_cold = known & (log_beta >= xp.log(largest_beta)) & (pairing < 0) & (order < 0)
        tc = xp.where(paired, 1 / host.as_local(trial.state.beta), np.nan)
        fields: Any = (
            paired | ordered | too_cold,
            count,
            residuals,
            tc,
            paired,
            ordered & ~paired,
        )
        fields += (1 / xp.asarray(largest_beta, first.dtype),)
    fields = *(freeze(fields) if is_concrete else fields), *trial
    return Transition(*fields)


def _is_reached(pairing: Any, order: Any, aim: Any) -> Any:
    is_at_limit = (xp.abs(order) <= _NEAR_ORDER / 10) & (pairing < 0)
    return xp.stack([(xp.abs(pairing) <= aim) & (order <= 0), is_at_limit])


def _order(state: Result) -> str:
    """That of the ladder which is nearest to diverging."""
    is_spin = state.method != "gw" and state.stoner >= 1 - 1.001 * state._distance
    is_attractive = isinstance(state.model, Hubbard) and state.model.u < 0
    return "Magnetic" if is_spin and not is_attractive else "Charge"


def _explain(found: Transition, caught: Any) -> str:
    state, eigenvalue = found.state, float(found.gap.eigenvalue)
    place = f"at T = {1 / float(state.beta):.5g}"
    if found.ordered:
        return (
            f"No Tc. {_order(state)} order comes first, {place}, with λ = {eigenvalue:.4g}."
        )
    if found.converged:
        return (
            f"No Tc above the lowest temperature of the bases: {place}, λ is "
            f"{eigenvalue:.4g}. Choose them at a larger beta."
        )
    if caught:
        return f"{caught[0].message} This was {place}."
    return (
        f"Not converged: after {found.iterations} temperatures λ is {eigenvalue:.12g}, "
        f"{place}. If that is near 1, change tol. If not, λ jumps there: use a finer mesh."
    )
