"""All the multiplets of an impurity at β = 1, and sums over their blocks.

On the host the blocks are lists of arrays, and states without weight are skipped. In JAX
they are padded to one size, so that a sum over hundreds of them compiles as a few loops.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from irjax._arrays import is_traced, xp
from irjax._derivatives import change_of, up_to_order, values_of, with_derivative
from irjax.embedding.averages import normal_ordering
from irjax.embedding.impurity import Impurity, hermitian_terms
from irjax.embedding.multiplets import blocks_of, links_of
from irjax.linalg import host
from irjax.linalg.products import sparse_product
from irjax.linalg.stacks import adjoint, eigh, rotated

EMPTY = 1e-16  # the weight below which a state need not begin a term
_LEAST_SPACING = 1e-7  # that a derivative gives to the levels of a block
_CLOSE = 5e-3  # a spacing below which a secant comes from the slopes at its ends
_SIZE_CLASSES = 6, 2, 1  # the largest block over the sizes to which JAX pads
_LEAST_BOUND = 8
_THREADED = 6  # orbitals


class Levels(NamedTuple):
    energies: Any  # above the ground state
    weights: Any  # of one member of each multiplet
    populated: int  # how many of the first states may begin a term


class Eigenstates(NamedTuple):
    energies: Any  # [block][state]
    weights: Any
    steps: Any  # [step][orbital, row, column]: the reduced c† and c of `steps_of`
    most: int | None  # in JAX, the populated states of any block, if that is known

    def levels(self, block: Any, size: int | None) -> Levels:
        energies, weights = self.energies[block][:size], self.weights[block][:size]
        most = np.sum(~(weights < EMPTY)) if host.is_active() else self.most or len(weights)
        return Levels(energies, weights, min(int(most), len(weights)))

    def step(self, index: Any, rows: int | None, columns: int | None) -> Any:
        if host.is_active():
            return self.steps[index][:, :rows, :columns]
        shape = 1, self.steps.shape[1], rows, columns
        return lax.dynamic_slice(self.steps, (index, *[0 * index] * 3), shape)[0]


def most_populated(impurities: Sequence[Impurity], beta: Any) -> int | None:
    """A bound for each block. Only a plain grad both knows it and gains by it.

    It is a power of two, so that a fit seldom has to compile again.
    """
    fixed = host.values_of((impurities, beta))
    if not (is_traced(impurities, beta) and host.is_concrete(fixed)):
        return None
    with host.in_numpy(), np.errstate(all="ignore"):
        (impurities, beta), counts = host.as_local(fixed), [_LEAST_BOUND]
        for x in impurities:
            states = _eigenstates(beta * x.h, beta * x.v, 1, 0.0)
            counts += [states.levels(i, None).populated for i in range(len(states.energies))]
    return 2 ** math.ceil(math.log2(max(counts)))


def with_eigenstates(
    f: Callable[..., Any], orbitals: int, most: int | None, h: Any, v: Any, *more: Any
) -> Any:
    """f(eigenstates, *more), with the operators of so many orbitals. h and v hold β.

    The derivative of a vector divides by the spacing of the levels, although that of f does
    not. So it is taken at a Hamiltonian whose degenerate levels are a little apart.
    """

    def of(spacing: float, h: Any, v: Any, *more: Any) -> Any:
        return f(
            _eigenstates(*hermitian_terms(h, v), orbitals, spacing)._replace(most=most),
            *more,
        )

    if host.is_active():
        return of(0.0, h, v, *more)
    inputs = up_to_order(1, "a two-particle function", (h, v, *more))
    value = of(0.0, *values_of(inputs))
    return with_derivative(
        lambda _, *x: change_of(partial(of, _LEAST_SPACING), *x), value, *inputs
    )


def _eigenstates(h: Any, v: Any, orbitals: int, spacing: float) -> Eigenstates:
    n, terms = len(h), xp.append(h + normal_ordering(v, len(h)), v / 2)
    blocks = blocks_of(n, len(v), 1)
    diagonalised = _on_host if host.is_active() else partial(_padded, spacing)
    energies, steps = diagonalised(blocks, links_of(n, orbitals, 1), terms)
    multiplicities = np.array([x.multiplicity for x in blocks])
    if host.is_active():
        ground = min(x[0] for x in energies)
        weights = [np.exp(ground - x) for x in energies]
        z = multiplicities @ [x.sum() for x in weights]
        return Eigenstates(
            [x - ground for x in energies], [x / z for x in weights], steps, None
        )
    energies = energies - lax.stop_gradient(energies.min())
    weights = jnp.exp(-energies) * _are_states(blocks)
    return Eigenstates(
        energies, weights / jnp.sum(multiplicities[:, None] * weights), steps, None
    )


def _on_host(blocks: Any, links: Any, terms: Any) -> tuple[Any, Any]:
    def between(link: Any) -> Any:
        source, target = vectors[link.source], vectors[link.target]
        return adjoint(target) @ (link.creators @ source).reshape(
            -1, len(target), len(source)
        )

    matrices = [(x.terms @ terms).reshape(x.size, -1) for x in blocks]
    energies, vectors = zip(*host.in_threads(eigh, matrices), strict=True)
    creators = host.in_threads(between, links)
    return energies, creators + list(map(adjoint, creators))


def _padded(spacing: float, blocks: Any, links: Any, terms: Any) -> tuple[Any, Any]:
    size = max(x.size for x in blocks)
    stacked = sparse.vstack([_spread(x.terms, x.size, size) for x in blocks])
    matrices = sparse_product(stacked, terms).reshape(-1, size, size)
    fixed = lax.stop_gradient(matrices)
    above = jnp.abs(fixed).sum(axis=-1).max() + 1
    energies, vectors = eigh(fixed + above * np.eye(size) * ~_are_states(blocks)[:, None])
    if spacing:
        lacking = jnp.maximum(spacing - jnp.diff(energies), 0)
        energies += jnp.pad(jnp.cumsum(lacking, axis=1), [(0, 0), (1, 0)])
        change, unit = rotated(matrices - fixed, vectors), jnp.eye(size)
        turn = change * (1 - unit) / (energies[:, None] - energies[..., None] + unit)
        energies += jnp.diagonal(change, axis1=1, axis2=2).real
        vectors += xp.matmul(vectors, turn)

    orbitals, entries = links[0].creators.shape[0] // blocks[links[0].target].size, []
    for index, link in enumerate(links):
        listed = link.creators.tocoo()
        orbital, row = np.divmod(listed.coords[0], blocks[link.target].size)
        entries.append(
            (np.full(len(row), index), orbital, row, listed.coords[1], listed.data)
        )
    *places, values = map(np.concatenate, zip(*entries, strict=True))
    creators = (
        jnp.zeros((len(links), orbitals, size, size)).at[*places].add(host.barrier(values))
    )
    source, target = (vectors[np.array(x), None] for x in list(zip(*links, strict=True))[:2])
    creators = xp.matmul(adjoint(target), xp.matmul(creators, source))
    return energies, jnp.concatenate([creators, adjoint(creators)])


def _spread(terms: Any, own: int, size: int) -> Any:
    """Its rows are the elements of a matrix, which gets this size."""
    listed = terms.tocoo()
    row, column = np.divmod(listed.coords[0], own)
    places = row * size + column, listed.coords[1]
    return sparse.coo_array((listed.data, places), shape=(size**2, terms.shape[1]))


def _are_states(blocks: Any) -> Any:
    sizes = np.array([x.size for x in blocks])
    return np.arange(sizes.max()) < sizes[:, None]


def summed(
    f: Callable[..., Any], orbitals: int, tasks: Sequence[Any], blocks_in: Callable[..., Any]
) -> Any:
    """Σ f(task, *sizes) over trees of indices and weights.

    `blocks_in` gives groups of a task's blocks, and each size holds those of one group. On
    the host the sizes are None.
    """
    add = partial(jax.tree.map, xp.add)
    if host.is_active():
        sizes = [None] * len(blocks_in(tasks[0]))
        each = host.in_threads if orbitals >= _THREADED else map
        return reduce(add, each(lambda task: f(task, *sizes), tasks))
    own = np.array([x.size for x in blocks_of(orbitals, 1, 1)])
    classes = sorted({min(max(-(-own.max() // x), 24), own.max()) for x in _SIZE_CLASSES})
    alike = defaultdict(list)
    for task in tasks:
        needed = (own[np.ravel(group)].max() for group in blocks_in(task))
        alike[tuple(min(x for x in classes if x >= size) for size in needed)].append(task)

    def over(sizes: tuple[int, ...], tasks: list[Any]) -> Any:
        term = jax.checkpoint(lambda task: f(task, *sizes))
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, tasks[0]))
        stack = jax.tree.map(lambda *x: np.stack(x), *tasks)
        return lax.scan(lambda total, task: (add(total, term(task)), None), zero, stack)[0]

    return reduce(add, (over(*x) for x in alike.items()))


def secant_weights(spacing: Any) -> list[Any]:
    """The w_p with (f(a) - f(b))/(a - b) = Σ_p w_p(a - b) f⁽ᵖ⁾(a) + w_p(b - a) f⁽ᵖ⁾(b).

    The host leaves out the slopes if no levels are close.
    """
    close = xp.abs(spacing) < _CLOSE
    apart = xp.where(close, 0, 1 / xp.where(close, 1, spacing))
    if host.is_active() and not close.any():
        return [apart]
    return [apart, close / 2, -spacing * close / 12]
