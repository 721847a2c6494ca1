"""The operations that leave a multi-orbital model as it is.

Each maps k to Mk, and each orbital to plus or minus another. Any that would mix orbitals, or
move one to another cell, goes unnoticed, which costs only time.
"""

from collections.abc import Iterator
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np

from irjax.lattice.point_group import candidates

_PROBES, _MOST_TRIED, _MOST_STEPS = 24, 16, 3000


class Operation(NamedTuple):
    """h(Mk)[π(a), π(b)] = s_a s_b h(k)[a, b]."""

    matrix: Any  # M, for the indices of the mesh
    images: Any  # π
    signs: Any


def generators_of(h: Any, sites: list[tuple[tuple[int, ...], Any]]) -> list[Operation]:
    mesh, n = h.shape[:-2], h.shape[-1]
    within = 64 * np.finfo(h.dtype).eps * np.abs(h).max()
    probes = np.random.default_rng(0).integers(mesh, size=(_PROBES, len(mesh)))
    indices, unit = np.indices(mesh).reshape(len(mesh), -1).T, np.eye(len(mesh), dtype=int)

    def at(k: Any) -> Any:
        return h[tuple(np.moveaxis(k % mesh, -1, 0))]

    def holds(x: Operation) -> bool:
        moved = at(indices @ x.matrix.T)[:, x.images[:, None], x.images]
        change = np.abs(moved * np.outer(x.signs, x.signs) - at(indices)).max()
        return bool(change <= within and _keeps_the_interaction(x, sites))

    def first_that_holds(matrix: Any, given: list[tuple[int, int]]) -> list[Operation]:
        matches = _matches(at(probes), at(probes @ matrix.T), within, given)
        operations = (Operation(matrix, *x) for x in islice(matches, _MOST_TRIED))
        return list(islice(filter(holds, operations), 1))

    found: list[Operation] = []
    for a in range(1, n):
        found += first_that_holds(unit, [*((b, 1) for b in range(a)), (a, -1)])
    for a, b in combinations(range(n), 2):
        found += first_that_holds(unit, [*((c, 1) for c in range(a)), (b, 1)])
    matrices, sizes = candidates(mesh), np.sort(np.abs(at(probes)).reshape(_PROBES, -1))
    for probe, size in zip(probes, sizes, strict=True):  # 3D has thousands of candidates
        moved = np.sort(np.abs(at(matrices @ probe)).reshape(len(matrices), -1))
        matrices = matrices[np.abs(moved - size).max(axis=1) <= within]
    known = {_key(unit, mesh): unit}
    for matrix in matrices:
        if _key(matrix, mesh) not in known and len(known) < _MOST_STEPS:
            found += first_that_holds(matrix, [])
            _close(known, [x.matrix for x in found], mesh)
    return found


def _matches(
    before: Any, after: Any, within: float, given: list[tuple[int, int]]
) -> Iterator[tuple[Any, Any]]:
    """Signed permutations between two stacks. The first orbitals' images may be `given`."""
    n, steps = before.shape[-1], iter(range(_MOST_STEPS))

    def extended(images: list[int], signs: list[int]) -> Iterator[tuple[Any, Any]]:
        if (a := len(images)) == n:
            yield np.array(images), np.array(signs)
            return
        free = [(b, sign) for b in range(n) for sign in (1, -1)[: 1 + bool(a)]]
        for b, sign in given[a : a + 1] or free:
            if b in images or next(steps, None) is None:
                continue
            row = sign * after[:, b, [*images, b]] * [*signs, sign]
            if np.abs(row - before[:, a, : a + 1]).max() <= within:
                yield from extended([*images, b], [*signs, sign])

    return extended([], [])


def _keeps_the_interaction(x: Operation, sites: list[tuple[tuple[int, ...], Any]]) -> bool:
    by_orbitals = {frozenset(site): (site, v) for site, v in sites}
    for site, v in sites:
        images, signs = x.images[list(site)].tolist(), x.signs[list(site)]
        if frozenset(images) not in by_orbitals:
            return False
        other, w = by_orbitals[frozenset(images)]
        moved = w[np.ix_(*[[other.index(a) for a in images]] * 4)]
        moved = moved * np.einsum("a,b,c,d->abcd", *[signs] * 4)
        if np.abs(moved - v).max() > 64 * np.finfo(v.dtype).eps * np.abs(v).max():
            return False
    return True


def _key(matrix: Any, mesh: tuple[int, ...]) -> bytes:
    return bytes((matrix % np.array(mesh)[:, None]).astype(np.int64).tobytes())


def _close(known: dict[bytes, Any], matrices: list[Any], mesh: tuple[int, ...]) -> None:
    pending = list(known.values())
    while pending and len(known) < _MOST_STEPS:
        element = pending.pop()
        for product in (x @ element % np.array(mesh)[:, None] for x in matrices):
            if known.setdefault(_key(product, mesh), product) is product:
                pending.append(product)
