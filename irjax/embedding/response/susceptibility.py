"""`susceptibility`: χ(q, iω) of DMFT."""

from functools import partial
from typing import Annotated, Any

import jax
import numpy as np

from irjax._arrays import is_traced, nan_unless, required, xp
from irjax._checks import flag, matsubara_indices
from irjax.embedding.response import ladder, limits
from irjax.embedding.response.eigenstates import most_populated
from irjax.embedding.response.medium import Medium, exists, medium_of, window_of
from irjax.embedding.response.stability import Unstable, holds_on
from irjax.embedding.results import DmftResult
from irjax.kspace.mesh import checked_momenta
from irjax.linalg import host

SPIN_OF = {"charge": 0, "spin": 1}
_MOST_FREQUENCIES = 1000
_BELOW_ZERO = 1e-2
_REAL = 1e-6  # an imaginary part below this share is the method's error


def susceptibility(
    result: DmftResult | Medium,
    channel: str = "spin",
    m: Annotated[Any, "*m"] = 0,
    *,
    q: Annotated[Any, "*q axis"] = None,
    by_orbital: bool = False,
) -> Annotated[jax.Array, "*m *mesh"]:
    """χ(q, iω) of one spin at ω = πm/β, with all the vertex corrections of DMFT.

    So at q = 0 and m = 0 it is ½ dn/dμ for the charge, and ½ d(n↑ - n↓)/dB for the spin in a
    field -B (n↑ - n↓). A band without momenta has two values: the uniform and the staggered.
    It has first derivatives. If the state is unstable in this channel, at any q, that is an
    error, or under jit NaN.

    Args:
        result: Of `dmft` by diagonalisation, with at most seven orbitals in an impurity.
        channel: "spin" or "charge".
        m: An even integer, or an array of them.
        q: Momenta in radians along the last axis, in place of the mesh.
        by_orbital: Give χ_aa,bb as [..., a, b], and not its sum.
    """
    chi = complex_susceptibility(result, channel, m, q, flag(by_orbital, "by_orbital"))
    return chi if by_orbital else real_if_it_is(chi, m)


def complex_susceptibility(
    result: Any, channel: str, m: Any, q: Any = None, by_orbital: bool = False
) -> jax.Array:
    medium, solved = checked_medium(result, channel)
    m, shape = checked_frequencies(m), medium.mesh
    if q is not None:
        if not medium.has_momenta:
            raise ValueError(
                "This band has no momenta. For any q or a spectrum, solve a lattice.Hubbard."
            )
        q = checked_momenta(q, medium.mesh, "q")
        q, shape = q.reshape(-1, q.shape[-1]), q.shape[:-1]
    ladder.require_room(medium, m.size, is_traced(medium))
    lambda_, distinct = window_of(medium), np.union1d(np.abs(m), [0])

    static = solution_of(medium, channel, [0], lambda_, q)
    fixed, (distance, index) = host.values_of((medium, static.distance))
    if not is_traced(distance) and float(distance) <= 0:
        raise Unstable(medium, channel, index)
    is_positive = required(
        host.run(_is_positive, fixed, host.values_of(static.chi)),
        "The static susceptibility comes out negative, so the bath is too small for it. "
        "Raise bath or the temperature.",
    )
    holds = host.run(partial(holds_on, lambda_), fixed, (solved, is_positive), distance)
    parts = [static.chi]
    if len(distinct) > 1:
        parts.append(solution_of(medium, channel, distinct[1:].tolist(), lambda_, q).chi)
    places = np.searchsorted(distinct, np.abs(m)), m < 0
    f = partial(_assembled, shape, by_orbital)
    return host.run_with_derivatives(f, parts, *places, holds)


def checked_medium(result: Any, channel: Any) -> tuple[Medium, Any]:
    if not isinstance(channel, str) or channel not in SPIN_OF:
        remedy = " For pairing, use bethe_salpeter." * (channel == "pairing")
        raise ValueError(f"channel must be 'spin' or 'charge', got {channel!r}.{remedy}")
    medium, solved = medium_of(result)
    for impurity in medium.impurities:
        limits.require_diagonalisable(impurity, medium.beta)
        if impurity.n_orbitals == len(impurity.v):
            raise ValueError(
                "The response is expanded in that of the bath, but this impurity has none. "
                "Raise bath, or for one band use bethe_salpeter."
            )
    return medium, solved


def checked_frequencies(m: Any) -> Any:
    m = matsubara_indices(m, "m", 0)
    if m.size > _MOST_FREQUENCIES or np.abs(m).max(initial=0) > 1e7:
        raise ValueError(f"m may be up to {_MOST_FREQUENCIES} integers, of at most 1e7.")
    return m


def solution_of(
    medium: Medium, channel: str, m: list[int], lambda_: float, q: Any = None
) -> ladder.Solution:
    """In two steps, so that a plain grad takes the costly values from the host."""
    at, is_static = ladder.frequencies_of(m, lambda_), m == [0]
    most = most_populated(medium.impurities, medium.beta)
    respond = partial(ladder.responses, SPIN_OF[channel], is_static, most)
    changes = host.run_with_derivatives(respond, medium, at)
    return host.run_with_derivatives(
        partial(ladder.solved, is_static), medium, at, changes, q
    )


def distance_of(result: Any, channel: str) -> tuple[Medium, Any, Any]:
    """That to an instability, with the index of its q."""
    medium = checked_medium(result, channel)[0]
    ladder.require_room(medium, 1, is_traced(medium))
    distance, index = solution_of(medium, channel, [0], window_of(medium)).distance
    return medium, distance, index


def _is_positive(medium: Medium, chi: Any) -> Any:
    """In a gap, a bath may leave it a little below zero."""
    total = chi.sum(axis=(-2, -1)).real * exists(medium)
    return ~(
        total.min(initial=0)
        < -_BELOW_ZERO * (xp.abs(total).max(initial=0) + medium.beta / 100)
    )


def _assembled(
    shape: tuple[int, ...],
    by_orbital: bool,
    parts: Any,
    index: Any,
    is_negative: Any,
    holds: Any,
) -> Any:
    chi = xp.concatenate(parts)[index].mT  # as the lattice has it: G_ab is at k + q
    chi = xp.where(is_negative[..., None, None, None], chi.conj().mT, chi)
    chi = nan_unless(xp.reshape(holds, (-1, 1, 1)), chi)
    chi = chi.reshape(*index.shape, *shape, *chi.shape[-2:])
    return chi if by_orbital else chi.sum(axis=(-2, -1))


def real_if_it_is(chi: Any, m: Any) -> jax.Array:
    """It is complex at ω ≠ 0 if the bands have neither inversion nor time reversal."""
    is_real = host.run(_is_real, host.values_of(chi)) if np.any(m) else np.True_
    if not is_traced(is_real) and not is_real:
        return chi
    return host.run_with_derivatives(_real_part, chi, is_real)


def _is_real(chi: Any) -> Any:
    chi = xp.nan_to_num(chi)
    return xp.abs(chi.imag).max(initial=0) <= _REAL * xp.abs(chi).max(initial=0) + 1e-9


def _real_part(chi: Any, is_real: Any) -> Any:
    return nan_unless(is_real, chi.real)
