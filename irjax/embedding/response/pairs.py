"""Products of two fermion operators between spin multiplets.

By the Wigner-Eckart theorem, an operator between two multiplets is one reduced number times
a known matrix between their members. Two operators couple to spin 0 or 1, so their product
is a sum over at most two blocks in between, each with a weight. Those weights are found
here, and depend on nothing but the number of orbitals.
"""

from collections import defaultdict
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from irjax.embedding.multiplets import blocks_of, links_of

C, C_DAGGER = 0, 1
Kind = tuple[int, int]  # the two operators, from left to right
# The coefficients [σ, σ'] that couple them to spin 0, and to the z component of spin 1.
_PARTICLE_HOLE = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]]]) / 2**0.5
_TWO_PARTICLES = np.array([[[0, 1], [-1, 0]], [[0, 1], [1, 0]]]) / 2**0.5


class Step(NamedTuple):
    """One operator, from the block of its rows to that of its columns."""

    operator: int
    rows: int
    columns: int
    members: Any  # [σ, row, column]


class Paths(NamedTuple):
    """The two ways from one block to another. A missing one has no weight."""

    first: Any  # the index of a step
    second: Any
    middle: Any  # the block between them
    weight: Any


@lru_cache(maxsize=4)
def steps_of(orbitals: int) -> list[Step]:
    """The c† of each link in turn, and then their adjoints."""
    blocks, creators = blocks_of(orbitals, 1, 1), []
    for link in links_of(orbitals, orbitals, 1):
        source, target = blocks[link.source], blocks[link.target]
        members = _members(source.multiplicity, target.multiplicity)
        if target.multiplicity < source.multiplicity:  # c†↓ passes the electrons of spin up
            members *= (-1) ** source.counts[0]
        creators.append(Step(C_DAGGER, link.target, link.source, members))
    return creators + [Step(C, x.columns, x.rows, x.members.mT) for x in creators]


@lru_cache(maxsize=16)
def paths_of(orbitals: int, spin: int) -> dict[tuple[Kind, int, int], Paths]:
    """By the kind of a product of this spin, and the blocks of its rows and columns.

    The matrix between members is the same for c c† and c† c, and has norm one.
    """
    steps, found = steps_of(orbitals), defaultdict(list)
    units: dict[tuple[int, int], Any] = {}
    for (i, first), (j, second) in product(enumerate(steps), repeat=2):
        if first.columns != second.rows:
            continue
        kind, ends = (first.operator, second.operator), (first.rows, second.columns)
        coupling = (_TWO_PARTICLES if kind[0] == kind[1] else _PARTICLE_HOLE)[spin]
        members = np.einsum("st,sab,tbc->ac", coupling, first.members, second.members)
        if (size := np.linalg.norm(members)) > 1e-9:
            sign = np.sign(members[np.abs(members) > 1e-9][0])
            unit = units.setdefault(ends, sign * members / size)
            found[kind, *ends].append((i, j, first.columns, np.sum(unit * members)))
    return {
        key: Paths(*map(np.array, zip(*[*ways, (*ways[0][:3], 0.0)][:2], strict=True)))
        for key, ways in found.items()
    }


def paths_or_none(orbitals: int, spin: int, kind: Kind, rows: int, columns: int) -> Paths:
    """In an empty or a full impurity, one order of c and c† has no way."""
    paths = paths_of(orbitals, spin)
    if (kind, rows, columns) in paths:
        return paths[kind, rows, columns]
    return paths[kind[::-1], rows, columns]._replace(weight=np.zeros(2))


def _members(source: int, target: int) -> Any:
    """Clebsch and Gordan's for c†, between multiplets of these sizes.

    The highest members come first, and the element between them is one.
    """
    members, down = np.zeros((2, target, source)), np.arange(source)
    if target > source:
        members[0, down, down] = np.sqrt(source - down)
        members[1, down + 1, down] = np.sqrt(down + 1)
    else:
        members[0, down[:-1], down[1:]] = -np.sqrt(down[1:])
        members[1, down[:-1], down[:-1]] = np.sqrt(target - down[:-1])
    return members / members[:, 0, 0].sum()
