"""Operators between the determinants of n orbitals, as sparse matrices on the host.

A sector has (up, down) electrons, and a state in it is ψ[up string, down string], flattened.
The sign that a down operator gets from passing the up electrons is the same throughout a
sector, so it is left out.
"""

from functools import cache
from math import comb
from typing import Any

import numpy as np
from scipy import sparse

Counts = tuple[int, int]


@cache
def strings(n: int, electrons: int) -> Any:
    """The occupations of one spin, as ascending bit patterns."""
    patterns = np.arange(2**n)
    return patterns[np.bitwise_count(patterns) == electrons]


def shape_of(n: int, counts: Counts) -> Counts:
    return comb(n, counts[0]), comb(n, counts[1])


def moved(counts: Counts, spin: int, change: int) -> Counts:
    return counts[0] + change * (spin == 0), counts[1] + change * (spin == 1)


def exists(n: int, counts: Counts) -> bool:
    return 0 <= min(counts) <= max(counts) <= n


@cache
def creator(n: int, electrons: int, orbital: int) -> Any:
    """c† of one spin, on the strings with so many electrons."""
    before, after, bit = strings(n, electrons), strings(n, electrons + 1), 1 << orbital
    empty = np.flatnonzero(before & bit == 0)
    signs = (-1.0) ** np.bitwise_count(before[empty] & (bit - 1))
    places = np.searchsorted(after, before[empty] | bit), empty
    return sparse.csr_array((signs, places), shape=(len(after), len(before)))


@cache
def hops(n: int, electrons: int, size: int) -> Any:
    """c†_i c_j of one spin for i, j < size, as [(i, j), (row, column)]."""
    count = comb(n, electrons)
    if not electrons:
        return sparse.csr_array((size * size, 1))
    c = sparse.vstack([creator(n, electrons - 1, i) for i in range(size)])
    every = (c @ c.T).tocoo()
    (i, row), (j, column) = (np.divmod(x.astype(int), count) for x in every.coords)
    places = i * size + j, row * count + column
    return sparse.csr_array((every.data, places), shape=(size * size, count * count))


def on_spin(operator: Any, n: int, counts: Counts, spin: int) -> Any:
    other = sparse.eye_array(comb(n, counts[1 - spin]))
    return sparse.kron(*((other, operator) if spin else (operator, other)), format="csr")


def ladder(n: int, counts: Counts, spin: int, change: int, size: int) -> Any:
    """c†_a for a change of 1 and c_a for -1, as [(a, row), column], for a < size."""
    lower = counts[spin] - (change < 0)
    each = (creator(n, lower, a) for a in range(size))
    return sparse.vstack(
        [on_spin(c if change > 0 else c.T, n, counts, spin) for c in each], format="csr"
    )


def generators(n: int, counts: Counts, spin: int, size: int) -> Any:
    """c†_i c_j in a sector, as [(i, j, row), column]."""
    shape, table = shape_of(n, counts), hops(n, counts[spin], size).tocoo()
    pair, flat = (x.astype(int)[:, None] for x in table.coords)
    other, dimension = np.arange(shape[1 - spin]), shape[0] * shape[1]
    row, column = (
        other * shape[1] + x if spin else x * shape[1] + other
        for x in np.divmod(flat, shape[spin])
    )
    places = (pair * dimension + row).ravel(), column.ravel()
    return sparse.csr_array(
        (np.repeat(table.data, len(other)), places), shape=(size**2 * dimension, dimension)
    )


def spin_raising(n: int, counts: Counts) -> Any:
    """S⁺, for a sector from which it leads somewhere."""
    up, down = counts
    return sum(
        sparse.kron(creator(n, up, i), creator(n, down - 1, i).T, format="csr")
        for i in range(n)
    )
