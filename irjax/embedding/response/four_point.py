"""The time-ordered product of an orbital's four operators, at β = 1, in a few tensors.

Each order of the operators is a sum over a thermal state i and three others:

    Σ ρ_i O¹_ij O²_jk O³_kl O⁴_li / (E_j - E_i - z₁)(E_k - E_i - z₁₂)(E_l - E_i - z₁₂₃)

where z₁₂ = z₁ + z₂. With each denominator expanded in its IR, that is a tensor of rank
three. Every axis also has a constant function, which puts two operators at the same time. So
the same tensors hold the functions of three and of two times. The middle axis has one more,
for z₁₂ = 0: there an order and its rotation by two are the halves of a divided difference.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np

from irjax._arrays import xp
from irjax.embedding.response.eigenstates import (
    EMPTY,
    Eigenstates,
    secant_weights,
    summed,
    with_eigenstates,
)
from irjax.embedding.response.pairs import C_DAGGER, C, Kind, Paths, paths_of, paths_or_none
from irjax.linalg import host
from irjax.linalg.batches import Footprint, mapped
from irjax.linalg.stacks import adjoint
from irjax.offline.lines import Resolvent, resolvent_of

_EPS = 1e-13
_POINTS_AT_ONCE, _MATRICES_AT_ONCE, _LONGEST_RUN = 2**11, 2**7, 2**8
_MIXED: tuple[Kind, ...] = (C, C_DAGGER), (C_DAGGER, C)


class Tensors(NamedTuple):
    """The first two operators are coupled to spin 0 or 1, and so are the last two."""

    mixed: (
        Any  # [spin, first operator, l, l', third operator, l'']: c c† or c† c on each side
    )
    alike: Any  # [first operator, spin, l, l', l'']: c c c† c†, or the reverse


class Product(NamedTuple):
    """Of four operators: a sum over their spins."""

    operators: tuple[int, int, int, int]
    spins: tuple[tuple[float, tuple[int, int, int, int]], ...]  # with their coefficients


class _Task(NamedTuple):
    rows: Any
    columns: Any
    paths: tuple[Paths, ...]  # of each kind
    slot: Any  # one where it belongs in the tensor, and else zero


def tensors_of(lambda_: float, most: int | None, h: Any, v: Any) -> Tensors:
    """h and v hold β, and Λ covers the whole spectrum of H."""
    found: Tensors = with_eigenstates(partial(_tensors, len(h), lambda_), 1, most, h, v)
    return found


def sizes_of(lambda_: float) -> tuple[int, int]:
    """Those of an outer and of the middle axis."""
    fermions, bosons = (len(resolvent_of(x, lambda_, _EPS).from_samples) for x in (1, 0))
    return fermions + 1, bosons + 2


def _tensors(orbitals: int, lambda_: float, states: Eigenstates) -> Tensors:
    def total(cases: list[tuple[int, tuple[Kind, ...]]]) -> Any:
        tasks = [
            _Task(
                np.int32(s),
                np.int32(t),
                tuple(paths_or_none(orbitals, spin, kind, s, t) for kind in kinds),
                slot,
            )
            for slot, (spin, kinds) in zip(np.eye(len(cases)), cases, strict=True)
            for s, t in sorted({x[1:] for x in paths_of(orbitals, spin) if x[0] in kinds})
            if states.levels(s, None).populated
        ]
        if not tasks:  # a full or an empty impurity has no state for one of them
            return xp.zeros((len(cases), outer, middle, outer))
        return summed(
            partial(_of_two_blocks, lambda_, states),
            orbitals,
            tasks,
            lambda x: ([x.rows, x.columns], [way.middle for way in x.paths]),
        )

    outer, middle = sizes_of(lambda_)
    mixed = total([(spin, _MIXED) for spin in (0, 1)])
    alike = total([(spin, ((x, x),)) for x in (C, C_DAGGER) for spin in (0, 1)])
    # The adjoint of a singlet pair of c is minus that of c†.
    alike = (
        alike.reshape(2, 2, outer, middle, outer) * np.array([-1, 1])[:, None, None, None]
    )
    return Tensors(mixed.reshape(2, 2, outer, middle, 2, outer), alike)


def _of_two_blocks(
    lambda_: float, states: Eigenstates, task: _Task, size: int | None, between: int | None
) -> Any:
    fermions, bosons = (resolvent_of(parity, lambda_, _EPS) for parity in (1, 0))
    count = states.levels(task.rows, size).populated
    i, k = states.levels(task.rows, count), states.levels(task.columns, size)
    spacing = i.energies[:, None] - k.energies
    secant = secant_weights(spacing)

    def half(paths: Paths) -> Any:
        """Σ_j O¹_ij O²_jk v_l(E_j - E_i), with its slopes, as [slope, l, (i, k)]."""
        total: Any = 0
        for first, second, middle, weight in zip(*paths, strict=True):
            gaps = states.levels(middle, between).energies - i.energies[:, None]
            left = weight * states.step(first, count, between)[0]
            left = _coefficients(fermions, gaps, len(secant)) * left
            right = states.step(second, between, size)[0]
            total += xp.matmul(left.reshape(-1, len(right)), right)
        return total.reshape(len(secant), -1, spacing.size)

    halves = xp.concatenate(list(map(half, task.paths)), axis=1)
    weights = xp.broadcast_to(i.weights[:, None], spacing.shape).ravel()
    columns = halves, weights, spacing.ravel(), xp.stack(secant).reshape(len(secant), -1)
    if host.is_active():
        matters = ~(weights * np.abs(halves[0]).max(axis=0) ** 2 < EMPTY / 100)
        columns = tuple(x[..., matters] for x in columns)
    halves, weights, spacing, secant = columns

    def between_halves(p: int, factor: Any, q: int = 0) -> Any:
        return xp.matmul(halves[p] * (weights * factor), adjoint(halves[q]))

    factors = _coefficients(bosons, -spacing, 1)[0]
    moving = mapped(partial(between_halves, 0), Footprint(4 * halves[0].nbytes + 1), factors)
    plane = between_halves(0, secant[0])
    if len(secant) > 1:
        slopes = between_halves(1, secant[1]) + between_halves(2, secant[2])
        plane += slopes + adjoint(slopes) + between_halves(1, 2 * secant[2], 1)
    tensor = xp.concatenate([moving, -plane[None]]).swapaxes(0, 1)
    return task.slot[:, None, None, None] * tensor


def _coefficients(basis: Resolvent, gaps: Any, slopes: int) -> Any:
    """v_l(gaps) and then a one, as [slope, l, *gaps].

    The slopes are those of √ρ_i v_l(E - E_i) in E_i, over √ρ_i.
    """
    r = 1 / (gaps.ravel() - 1j * basis.frequencies[:, None])
    samples = [r] if slopes == 1 else [r, r * (r - 1 / 2), r * (r * (2 * r - 1) + 1 / 4)]
    matrix = basis.from_samples.reshape(len(basis.from_samples), -1)
    values = [
        xp.vstack(
            [xp.matmul(matrix, xp.vstack([x.real, x.imag])), xp.full(gaps.size, (-0.5) ** p)]
        )
        for p, x in enumerate(samples)
    ]
    return xp.stack(values).reshape(slopes, len(matrix) + 1, *gaps.shape)


def transformed(
    tensors: Tensors,
    lambda_: float,
    product: Product,
    groups: Sequence[tuple[int, ...]],
    n: Sequence[Any],
) -> Any:
    """∫ Π dτ e^{iπ Σ n τ} ⟨T product⟩, over all times but one, for flat arrays of integers.

    The operators of each group share a time and an n, and stand in the order given there.
    """
    total: Any = 0
    for order in permutations(range(len(groups))):
        legs = [leg for x in order for leg in groups[x]]
        ends = np.cumsum([len(groups[x]) for x in order]).tolist()
        sums = dict(zip(ends, np.cumsum([n[x] for x in order], axis=0), strict=True))
        axes = [_Axis.of(lambda_, cut % 2, sums.get(cut), len(n[0])) for cut in (1, 2, 3)]
        sign = (-1) ** sum(a > b for a, b in combinations(legs, 2))
        total += sign * _contracted(_of_order(tensors, product, legs), axes)
    return total


def _of_order(tensors: Tensors, product: Product, legs: list[int]) -> Any:
    first, second, third, _ = [product.operators[x] for x in legs]
    weights = np.zeros(2)  # of spin 0 and 1
    for coefficient, spins in product.spins:
        # If a side is mixed, the spin of its c comes first.
        a, b, c, d = (
            spins[leg]
            for side in (0, 2)
            for leg in sorted(legs[side : side + 2], key=product.operators.__getitem__)
        )
        crossed = a == d and b == c
        if first == second:
            straight = a == c and b == d
            weights += coefficient * np.array([straight - crossed, straight + crossed]) / 2
        else:
            apart = a == b and c == d
            weights += coefficient * np.array([apart / 2, crossed - apart / 2])
    both = tensors.alike[first] if first == second else tensors.mixed[:, first, :, :, third]
    return weights[0] * both[0] + weights[1] * both[1]


class _Axis(NamedTuple):
    functions: Any  # [distinct frequency, l]
    index: Any  # of each point among those

    @staticmethod
    def of(lambda_: float, parity: int, n: Any, points: int) -> "_Axis":
        """Without an n, the operators on its two sides share a time."""
        basis = resolvent_of(parity, lambda_, _EPS)
        size = len(basis.from_samples)
        if n is None:
            return _Axis(np.eye(1, size + 2 - parity, size) + 0j, np.zeros(points, int))
        distinct, index = np.unique(n, return_inverse=True)
        is_zero = distinct[:, None] == 0
        parts = [basis.u(distinct) * ~is_zero, 0 * is_zero, is_zero]
        return _Axis(np.hstack(parts[: 3 - parity]), index)


def _contracted(tensor: Any, axes: list[_Axis]) -> Any:
    """Points that share two frequencies share all but the last product."""

    def distinct_pairs(last: int) -> tuple[Any, ...]:
        a, b = sorted({0, 1, 2} - {last}, key=lambda x: len(axes[x].functions))
        count = len(axes[b].functions)
        pairs, index = np.unique(axes[a].index * count + axes[b].index, return_inverse=True)
        return np.divmod(pairs, count), index, (a, b, last)

    pairs, index, order = min(map(distinct_pairs, range(3)), key=lambda x: len(x[0][0]))
    first, second, third = host.barrier([axes[x].functions for x in order])
    rows = _on_two_axes(tensor.transpose(order), first, second, *pairs)
    last = axes[order[2]].index
    return xp.concatenate(
        [
            xp.einsum("pl,pl->p", rows[index[part]], third[last[part]])
            for part in _parts(len(index), _POINTS_AT_ONCE)
        ]
    )


def _on_two_axes(tensor: Any, first: Any, second: Any, i: Any, j: Any) -> Any:
    """first[i] second[j] tensor, for ascending i. A run of one i is one product."""
    counts = np.bincount(i)
    length = min(-(-len(i) // len(counts)), _LONGEST_RUN)
    runs = -(-counts // length)
    starts, earlier = length * (np.cumsum(runs) - runs), np.cumsum(counts) - counts
    places, points = (
        np.arange(len(i)) + (starts - earlier)[i],
        np.zeros(runs.sum() * length, int),
    )
    points[places] = np.arange(len(i))
    points = points.reshape(-1, length)

    def of(points: Any) -> Any:
        u = first[i[points[:, 0]]]
        real, imaginary = (xp.tensordot(x, tensor, 1) for x in (u.real, u.imag))
        return xp.matmul(second[j[points]], real + 1j * imaginary).reshape(points.size, -1)

    step = min(_POINTS_AT_ONCE // length, _MATRICES_AT_ONCE)
    return xp.concatenate([of(points[x]) for x in _parts(len(points), step)])[places]


def _parts(count: int, most: int) -> list[slice]:
    """JAX takes longer ones, since each is compiled."""
    step = most if host.is_active() else 64 * most
    return [slice(x, x + step) for x in range(0, count, step)]
