"""The blocks that a full diagonalisation takes in turn, and the links between them.

If h is the same for both spins, a block holds the highest member of each multiplet with N
electrons and spin S, and the Wigner-Eckart theorem gives the other members. That is nine
times less work than the sectors, which are the blocks otherwise. Nothing here depends on
the values of h and v.
"""

from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from irjax.embedding import fock
from irjax.embedding.fock import Counts


class Block(NamedTuple):
    size: int
    multiplicity: int
    counts: Counts  # of its highest members
    # [(row, column), term]: the E^σ_ij = c†_iσ c_jσ, and then the products E_ab E_cd of
    # their sums over spin. If the spins are alike, the first are summed too.
    terms: Any


class Link(NamedTuple):
    source: int
    target: int
    spin: int  # whose G it adds to
    factor: float  # for the other members of the multiplets
    creators: Any  # [(a, row), column]


@lru_cache(maxsize=4)
def blocks_of(n: int, interacting: int, spins: int) -> list[Block]:
    return [
        Block(
            basis.shape[1],
            1 if spins == 2 else up - down + 1,
            (up, down),
            _terms(n, interacting, spins, (up, down), basis),
        )
        for (up, down), basis in _bases(n, spins).items()
    ]


@lru_cache(maxsize=4)
def links_of(n: int, orbitals: int, spins: int) -> list[Link]:
    """For the c† of the first orbitals."""
    bases, links = _bases(n, spins), []
    index = {counts: i for i, counts in enumerate(bases)}
    for counts, spin in product(bases, (0, 1)):
        if (target := fock.moved(counts, spin, 1)) in bases:
            creators = fock.ladder(n, counts, spin, 1, orbitals)
            factor = 1 if spins == 2 else (counts[0] - counts[1] + 2 - spin) / 2
            between = _between(bases[target], creators, bases[counts])
            links.append(Link(index[counts], index[target], spin % spins, factor, between))
    return links


@lru_cache(maxsize=4)
def _bases(n: int, spins: int) -> dict[Counts, Any]:
    sectors = [(up, down) for up in range(n + 1) for down in range(n + 1)]
    if spins == 1:
        return {x: _highest_members(n, x) for x in sectors if x[0] >= x[1]}
    return {x: _identity(n, x) for x in sectors}


def _identity(n: int, counts: Counts) -> Any:
    return sparse.eye_array(np.prod(fock.shape_of(n, counts)), format="csr")


def _highest_members(n: int, counts: Counts) -> Any:
    """The null space of S⁺, found within each pattern of single and double occupations."""
    if not fock.exists(n, (counts[0] + 1, counts[1] - 1)):
        return _identity(n, counts)
    up, down = fock.strings(n, counts[0])[:, None], fock.strings(n, counts[1])
    pattern, singles = ((up & down) << n | up ^ down).ravel(), np.bitwise_count(up ^ down)
    raising = fock.spin_raising(n, counts)
    square, order, parts = (raising.T @ raising).tocsr(), np.argsort(pattern), []
    for count in np.unique(singles):
        states = order[singles.ravel()[order] == count]
        states = states.reshape(len(np.unique(pattern[states])), -1)
        rows, columns = np.broadcast_arrays(states[:, :, None], states[:, None])
        stack = square[rows.ravel(), columns.ravel()].reshape(rows.shape)
        levels, vectors = np.linalg.eigh(stack)
        group, member = np.nonzero(levels < 0.5)
        places = states[group].ravel(), np.arange(len(group)).repeat(states.shape[1])
        values = vectors[group, :, member].ravel()
        parts.append(sparse.csr_array((values, places), shape=(len(pattern), len(group))))
    return _pruned(sparse.hstack(parts, format="csr"))


def _between(left: Any, stack: Any, right: Any) -> Any:
    each = sparse.eye_array(stack.shape[0] // left.shape[0])
    return _pruned(sparse.kron(each, left.T, format="csr") @ (stack @ right))


def _pruned(x: Any) -> Any:
    x.data[np.abs(x.data) < 1e-13] = 0
    x.eliminate_zeros()
    return x


def _terms(n: int, m: int, spins: int, counts: Counts, basis: Any) -> Any:
    size, each = basis.shape[1], [fock.generators(n, counts, spin, n) for spin in (0, 1)]
    total = _between(basis, each[0] + each[1], basis)
    one_body = sparse.vstack(each if spins == 2 else [total]).tocoo()

    local = total[np.arange(n * n * size).reshape(n, n, size)[:m, :m].ravel()].tocoo()
    pair, row = np.divmod(local.coords[0].astype(int), size)
    beside = sparse.csr_array(
        (local.data, (row, pair * size + local.coords[1])), shape=(size, m * m * size)
    )
    two_body = _pruned(local.tocsr() @ beside).tocoo()
    (ab, row), (cd, column) = (np.divmod(x.astype(int), size) for x in two_body.coords)
    places = row * size + column, ab * m * m + cd
    return sparse.hstack(
        [
            one_body.reshape(-1, size * size).T,
            sparse.coo_array((two_body.data, places), shape=(size * size, m**4)),
        ],
        format="csc",
    )
