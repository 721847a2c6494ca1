"""The signs of a Wannier function that is counted in the wrong cell.

H(k) is then right but for a phase, so bands and moments look well. Only the hoppings and
J land on the wrong bonds.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from irjax.exchange.images import nearest_images
from irjax.formats.wannier_hr import Hamiltonian

_SHORTER = 0.6  # of the mean square length of a function's hoppings
_FAR = 2.2  # in distances to the nearest magnetic neighbour; J2 of NiO lies at 1.4
_NOTABLE, _UNLIKE = 0.2, 0.5  # of the largest J, and of the larger of two
_SAME_LENGTH, _SAME_SURROUNDINGS = 1e-3, 1e-3  # in Å, and as a share


def reach_of(hamiltonian: Hamiltonian, sites: Any, cell: Any) -> float:
    """Σ |H|² distance², over all elements."""
    vectors, h = hamiltonian
    return float(_moments(vectors, np.abs(h) ** 2, sites, cell)[2].sum())


def in_wrong_cells(vectors: Any, h: Any, sites: Any, cell: Any, owners: Any) -> Any:
    """The orbitals whose hoppings to other atoms would be much shorter from another cell."""
    others = np.array([[a != b or a is None for a in owners] for b in owners])
    weights = (np.abs(h) ** 2).sum(axis=0) * (others & ~np.eye(len(owners), dtype=bool))
    total, first, second = _moments(vectors, weights, sites, cell)
    mean = first / np.maximum(total, 1e-12)[:, None]
    gain = total * ((mean**2).sum(axis=1) - nearest_images(mean, cell).distance ** 2)
    return np.flatnonzero((gain > (1 - _SHORTER) * second) & (total > 1e-4))


def _moments(vectors: Any, weights: Any, sites: Any, cell: Any) -> tuple[Any, Any, Any]:
    """Those of the displacement from each orbital, of order zero, one and two."""
    first, second = np.zeros(sites.shape), np.zeros(len(sites))
    for shift, weight in zip(vectors @ cell, weights, strict=True):
        apart = shift + sites - sites[:, None]
        first += np.einsum("mn,mnx->mx", weight, apart)
        second += np.einsum("mn,mnx,mnx->m", weight, apart, apart)
    return weights.sum(axis=(0, 2)), first, second


def doubts_about(result: Any) -> Iterator[str]:
    """What is odd in the J of a model in Å whose cell and atoms are those of a solid."""
    pairs, names = result.pairs(), result.model.names
    size = np.abs(np.asarray(pairs.j))
    if not size.max() > 1e-6:
        return

    def bond(index: Any) -> str:
        ends = names[pairs.first[index]], names[pairs.second[index]]
        return f"{'-'.join(ends)} at {pairs.distance[index]:.3f} Å"

    top = size.argmax()
    ends = pairs.first[top], pairs.second[top]
    nearest = max(pairs.distance[pairs.first == atom].min() for atom in ends)
    if pairs.distance[top] > _FAR * nearest:
        yield f"the largest J is for {bond(top)}, though neighbours lie at {nearest:.3f} Å"
    for index in np.flatnonzero((size > _NOTABLE * size.max()) & (pairs.images == 1))[:200]:
        if (other := _unlike_equivalent(result, pairs, index)) is not None:
            first, second = (1000 * float(pairs.j[x]) for x in (index, other))
            yield (
                f"the lattice makes two bonds {bond(index)} equal, but their J are "
                f"{first:.4f} and {second:.4f} meV"
            )
            return


def _unlike_equivalent(result: Any, pairs: Any, index: int) -> int | None:
    j = np.asarray(pairs.j)
    rivals = (pairs.first == pairs.first[index]) & (pairs.second == pairs.second[index])
    rivals &= np.abs(pairs.distance - pairs.distance[index]) < _SAME_LENGTH
    rivals &= (np.abs(j - j[index]) > _UNLIKE * abs(j[index])) & (pairs.images == 1)
    for other in np.flatnonzero(rivals):
        one, two = (_surroundings(result, pairs, x) for x in (index, other))
        if np.abs(one - two).max() < _SAME_SURROUNDINGS * np.abs(one).max():
            return int(other)
    return None


def _surroundings(result: Any, pairs: Any, index: Any) -> Any:
    """Numbers that are the same for bonds which a symmetry of the magnet exchanges."""
    model = result.model
    cell, positions = np.array(model.cell), np.array(model.positions)
    start = positions[pairs.first[index]]
    end = positions[pairs.second[index]] + pairs.vector[index] @ cell
    nearest = positions + nearest_images(positions - (start + end) / 2, cell).steps @ cell
    around = nearest[:, None] + (np.indices((7, 7, 7)).reshape(3, -1).T - 3) @ cell
    a, b = (((around - x) ** 2).sum(axis=-1) for x in (start, end))
    # Smooth, and as wide as the bond or as the spacing of the atoms.
    width = max(pairs.distance[index] ** 2 / 4, 4.0)
    terms = [
        np.exp(-(a + k * b) / (k + 1) / width / s).sum(axis=1)
        for k in (0.5, 1, 2)
        for s in (0.5, 1)
    ]
    spins = np.sign(np.round(np.asarray(result.moments)))
    kinds = list(zip(model.elements, spins, strict=True))
    return np.array(
        [[kind == x for x in kinds] for kind in sorted(set(kinds))]
    ) @ np.transpose(terms)
