"""The search for the temperature at which DMFT's paramagnet becomes unstable."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Annotated, Any, NamedTuple, cast

import jax
import numpy as np

from irjax._arrays import freeze, is_traced, nan_unless, xp
from irjax._checks import positive_number
from irjax._derivatives import differentiable_if
from irjax._pytree import pytree
from irjax._warnings import warn
from irjax.embedding.dmft import dmft, require_lattice
from irjax.embedding.local import Lattice
from irjax.embedding.response import limits
from irjax.embedding.response.bethe_salpeter import Equation
from irjax.embedding.response.impurity_functions import require_channel
from irjax.embedding.response.stability import wave_vector_of
from irjax.embedding.response.susceptibility import distance_of
from irjax.embedding.results import DmftResult
from irjax.iterative.convergence import Convergence
from irjax.iterative.implicit import following_root
from irjax.iterative.iteration import report
from irjax.iterative.keywords import Callback
from irjax.iterative.root import Probe, find_root_carrying
from irjax.linalg import host
from irjax.sampling.basis_set import FiniteTempBasisSet, require_bases

_MOST_TEMPERATURES = 40
_FIRST_LAMBDA = 200.0  # over that of the bases: the first β is this over their ω_max
_STEP = 0.7  # the longest, in ln T
# That of DMFT. The distance is to end below ten times that, and at worst a thousand.
_TOL = 1e-10
_EPS = 1e-8  # of the sums in the pairing channel
_NOT_TAKEN = "order", "field", "solver", "checkpoint"


@pytree
class OrderingResult(Convergence):
    """Where the paramagnet becomes unstable on cooling.

    `iterations` counts the temperatures, and `converged` says whether the outcome is known.

    Attributes:
        temperature: That of the transition. It is NaN unless `ordered`.
        ordered: Whether there is one above the temperature of the bases.
        wave_vector: The q that is nearest to ordering, in radians. A band without momenta
            has [0] if the order is uniform, and [π] if it is staggered.
        distance: How far the last state is from the instability: 1 for an impurity on its
            own, and 0 at the transition. It has no derivative.
        state: The solution there.
    """

    _shown = "temperature", "wave_vector", "converged"

    temperature: jax.Array
    ordered: jax.Array
    wave_vector: Annotated[jax.Array, "axis"]
    distance: jax.Array
    state: DmftResult


class _Trial(NamedTuple):
    state: DmftResult
    distance: Any
    wave_vector: Any


Attempt = Callable[[Lattice, FiniteTempBasisSet, Any], _Trial]


def ordering_temperature(
    model: Lattice,
    bases: FiniteTempBasisSet,
    channel: str = "spin",
    *,
    callback: Callback | None = None,
    **keywords: Any,
) -> OrderingResult:
    """Cool DMFT's paramagnet until its static χ(q) diverges, at any q of the mesh.

    The temperature has first derivatives in the model. If there is none, a warning says so.

    Args:
        bases: From `model.choose_bases(beta)`, at the lowest temperature to try.
        channel: "spin" or "charge", or for one band "pairing".
        callback: Called after each temperature, with one object that has the attributes
            `iteration`, `residual`, `temperature` and `distance`.
        keywords: For `dmft`, such as `bath`. The default `tol` is 1e-10. With a result as
            `start`, the search begins at its temperature.
    """
    require_lattice(model)
    require_bases(bases, jax.tree.leaves(model)[0])
    require_channel(channel)
    limits.require_double_precision()
    for name in keywords.keys() & set(_NOT_TAKEN):
        raise TypeError(
            f"The search cools a paramagnet by diagonalisation, and takes no {name}."
        )
    keywords["tol"] = positive_number(keywords.get("tol") or _TOL, "tol")
    first = keywords.pop("start", None)
    first = first.state if isinstance(first, OrderingResult) else first

    def attempt(model: Lattice, bases: FiniteTempBasisSet, start: Any) -> _Trial:
        state = dmft(model, bases, start=start, **keywords)
        return _Trial(state, *_distance(state, channel))

    fixed = host.values_of((model, bases, first))
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = _search(attempt, *fixed, 10 * keywords["tol"], callback, caught)
    if not is_traced(found):
        for message in _complaints(found, channel, caught):
            warn(message)
    if not is_traced(model):
        return found
    return _with_derivatives(attempt, found, model, fixed[1])


def _distance(state: DmftResult, channel: str) -> tuple[Any, Any]:
    """The search itself looks at whether the state has converged."""
    state = replace(state, converged=freeze(cast(Any, True)))
    if channel == "pairing":
        equation = Equation.of(state, channel, None, _EPS)
        medium = equation.medium
        distance, index = equation.distance(equation.matrices(0)[0])
    else:
        medium, distance, index = distance_of(state, channel)
    return distance, host.run(partial(wave_vector_of, medium.mesh), host.values_of(index))


def _with_derivatives(
    attempt: Attempt, found: OrderingResult, model: Lattice, bases: FiniteTempBasisSet
) -> OrderingResult:
    """As the model changes, β follows so that the distance stays zero."""

    def at(beta: jax.Array, model: Lattice, bases: Any, start: DmftResult) -> Any:
        return attempt(model, bases.rescale(beta), start)[:2]

    beta, (state, _) = following_root(
        at,
        itemgetter(1),
        found.state.beta,
        found.ordered,
        (found.state, found.distance),
        *(model, bases, found.state),
    )
    distance = differentiable_if(freeze(cast(Any, False)), found.distance + 0 * beta)
    temperature = nan_unless(found.ordered, 1 / beta)
    return replace(found, temperature=temperature, distance=distance, state=state)


def _search(
    attempt: Attempt,
    model: Lattice,
    bases: FiniteTempBasisSet,
    earlier: Any,
    aim: float,
    callback: Callback | None,
    caught: Any,
) -> OrderingResult:
    """With concrete values, Python drives it, and DMFT runs as it does for a user."""
    is_concrete = host.is_concrete(model, bases, earlier)

    def tried(log_beta: Any, start: Any) -> _Trial:
        beta = xp.minimum(xp.exp(log_beta), largest_beta)
        with host.as_usual():
            caught.clear()
            return attempt(model, bases.rescale(beta), start)

    def probe(log_beta: Any, carry: Any) -> tuple[Probe, Any]:
        count, residuals, last = carry
        trial = host.cond(count > 0, lambda: tried(log_beta, last.state), lambda: last)
        distance, solved, beta = host.as_local(
            (trial.distance, trial.state.converged, trial.state.beta)
        )
        residual = xp.abs(distance)
        report(
            callback,
            count + 1,
            residual=residual,
            temperature=1 / beta,
            distance=distance,
        )
        is_too_cold = (log_beta >= xp.log(largest_beta)) & (distance > 0)
        # With local moments, 1 - distance is proportional to β.
        value = xp.log(xp.maximum(1 - distance, 1e-3))
        done = ~solved | is_too_cold | (residual <= aim)
        return Probe(value, 1.0, done), (
            count + 1,
            host.put(residuals, count, residual),
            trial,
        )

    with host.in_numpy() if is_concrete else nullcontext(), np.errstate(all="ignore"):
        largest_beta = xp.asarray(host.as_local(bases.beta), float)
        beta = largest_beta * _FIRST_LAMBDA / bases.lambda_
        beta = host.as_local(earlier.beta) if isinstance(earlier, DmftResult) else beta
        first = xp.log(xp.minimum(beta, largest_beta))
        start = xp.zeros((), int), xp.full(_MOST_TEMPERATURES, np.nan), tried(first, earlier)
        log_beta, (count, residuals, trial) = find_root_carrying(
            probe, first, start, _STEP, 1.0, _MOST_TEMPERATURES
        )
        distance, solved, beta = host.as_local(
            (trial.distance, trial.state.converged, trial.state.beta)
        )
        ordered = solved & (xp.abs(distance) <= 100 * aim)
        is_too_cold = solved & (log_beta >= xp.log(largest_beta)) & (distance > 0)
        temperature = xp.where(ordered, 1 / beta, np.nan)
        fields: Any = ordered | is_too_cold, count, residuals, temperature, ordered
    fields = freeze(fields) if is_concrete else fields
    fields += trial.wave_vector, trial.distance, trial.state
    return OrderingResult(*fields)


def _complaints(found: OrderingResult, channel: str, caught: Any) -> list[str]:
    place = f"at T = {1 / float(found.state.beta):.5g}"
    of_dmft = [f"{x.message} This was {place}." for x in caught]
    distance = f"{place}, the distance to the instability is {float(found.distance):.3g}"
    if found.ordered or not found.state.converged:
        return of_dmft
    if found.converged:
        return [
            *of_dmft,
            f"The {channel} does not order above the temperature of the bases: "
            f"{distance}. Choose them at a larger beta.",
        ]
    return [
        f"Not converged: after {found.iterations} temperatures, {distance}. If that is "
        "near 0, lower tol. If not, the paramagnet jumps to another branch there."
    ]
