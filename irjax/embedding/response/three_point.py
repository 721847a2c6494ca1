"""How an impurity's G changes under a one-body field, at β = 1.

    ψ_ab(ν) = -∫∫ e^{iντ₁ - i(ν+ω)τ₂} ⟨T c_a↑(τ₁) c†_b↑(τ₂) δB(0)⟩,   B = Σ_σ (±) c†_pσ c_qσ

Each order of c and c† is a sum over three states i, j and k, of a divided difference:

    O_ij O'_jk B_ki [g_j(E_i; z) - g_j(E_k; z ± iω)] / (E_i - E_k - iω)
    g_j(E; z) = (e^{-E} + e^{-E_j}) / Z (z + E - E_j)

In the first term the sum over k is a matrix product that does not depend on ν. The second
is the conjugate of the first term of B†.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from irjax._arrays import xp
from irjax.embedding.multiplets import blocks_of
from irjax.embedding.response.eigenstates import (
    Eigenstates,
    Levels,
    secant_weights,
    summed,
    with_eigenstates,
)
from irjax.embedding.response.pairs import (
    C_DAGGER,
    C,
    Paths,
    paths_of,
    paths_or_none,
    steps_of,
)
from irjax.linalg import host
from irjax.linalg.special import reciprocal
from irjax.linalg.stacks import adjoint

Fields = tuple[tuple[int, ...], ...]  # the (p, q) of each B, and with it (q, p)
_CACHED = 2**15  # numbers


class Changes(NamedTuple):
    """On nodes ν that are symmetric about -ω/2, for each ω."""

    g: Any  # [ω, ν, a, b]
    psi: Any  # [ω, field, ν, a, b]


class _Task(NamedTuple):
    rows: Any
    columns: Any
    particles: Paths  # of c c†
    holes: Paths  # of c† c
    trace: Any  # of the matrix between members, in √2 times the product


def changes(
    spin: int,
    fields: Fields,
    is_static: bool,
    most: int | None,
    h: Any,
    v: Any,
    nu: Any,
    omega: Any,
) -> Changes:
    """`spin` is 0 for the charge and 1 for the spin, and nu is [ω, node]."""
    f = partial(_changes, len(h), len(v), spin, fields, is_static)
    found: Changes = with_eigenstates(f, len(h), most, h, v, nu, omega)
    return found


def green(h: Any, v: Any, nu: Any) -> Any:
    """[ν, a, b]."""
    return with_eigenstates(partial(_green, len(h), len(v)), len(v), None, h, v, nu)


def _changes(
    orbitals: int,
    interacting: int,
    spin: int,
    fields: Fields,
    is_static: bool,
    states: Eigenstates,
    nu: Any,
    omega: Any,
) -> Changes:
    term = partial(_first_terms, interacting, fields, is_static, states, nu, omega)
    first, mean = summed(
        term,
        orbitals,
        _tasks(orbitals, spin),
        lambda x: ([x.rows, x.columns], [x.particles.middle, x.holes.middle]),
    )
    adjoints = np.array([fields.index(x[::-1]) for x in fields])
    psi = first + adjoint(first[:, adjoints, ::-1])
    g = host.in_turn(partial(_green, orbitals, interacting, states), nu)
    if is_static:
        psi -= mean[:, None, None, None] * g[:, None]
    return Changes(g, psi)


def _tasks(orbitals: int, spin: int) -> list[_Task]:
    blocks, kinds = blocks_of(orbitals, 1, 1), ((C, C_DAGGER), (C_DAGGER, C))
    ends = {(s, t) for kind, s, t in paths_of(orbitals, spin) if kind in kinds}
    return [
        _Task(
            np.int32(s),
            np.int32(t),
            *(paths_or_none(orbitals, spin, kind, s, t) for kind in kinds),  # type: ignore[call-arg]
            np.sqrt(2.0 * blocks[s].multiplicity) * (spin == 0),
        )
        for s, t in sorted(ends)
    ]


def _first_terms(
    interacting: int,
    fields: Fields,
    is_static: bool,
    states: Eigenstates,
    nu: Any,
    omega: Any,
    task: _Task,
    size: int | None,
    between: int | None,
) -> tuple[Any, Any]:
    """Those of i and k in two blocks, and their part of ⟨B⟩."""
    i, k = states.levels(task.rows, size), states.levels(task.columns, size)
    ways = [
        (is_hole, *way)
        for is_hole, paths in enumerate((task.particles, task.holes))
        for way in zip(*paths, strict=True)
    ]
    ways = [x for x in ways if not host.is_active() or x[-1]]
    middles = [states.levels(x[3], between) for x in ways]
    shape = len(fields), nu.shape[1], interacting, interacting
    nothing = xp.zeros((len(nu), *shape), complex), xp.zeros(len(fields))
    if not any(x.populated for x in (i, *middles)):
        return nothing

    # B_ki as [field, i, k]. Unless a state j has weight, only the first i are needed.
    count = None if any(x.populated for x in middles) else i.populated
    p, q = np.array(fields).T
    b = xp.zeros((len(fields), len(i.energies[:count]), len(k.energies)))
    for _, first, second, _, weight in (x for x in ways if x[0]):
        left, right = (
            states.step(first, count or size, between),
            states.step(second, between, size),
        )
        b = b + xp.matmul(weight * left[q], right[p]).conj()
    i = states.levels(task.rows, count or size)
    spacing = i.energies[:, None] - k.energies

    def at(nu: Any, omega: Any) -> Any:
        factors = secant_weights(spacing) if is_static else [1 / (spacing - 1j * omega)]
        scaled, total = xp.stack([b * x for x in factors]), nothing[0][0]
        for (is_hole, first, second, _, weight), j in zip(ways, middles, strict=True):
            left = weight * states.step(first, count or size, between)[:interacting]
            right = states.step(second, between, size)[:interacting]
            # The nodes are symmetric, so -ν - ω is ν in reverse.
            poles = _over_poles(i, j, left, scaled, right, nu, is_static)
            total = total + (poles[:, ::-1].mT if is_hole else -poles)
        return total

    mean = task.trace * xp.sum(b * xp.eye(*b.shape[1:]) * i.weights[:, None], axis=(1, 2))
    return host.in_turn(at, nu, omega), mean


def _over_poles(
    i: Levels, j: Levels, left: Any, scaled: Any, right: Any, nu: Any, is_odd: bool
) -> Any:
    """Σ_ijk O_ij O'_jk B_ki Σ_p w_p g_j⁽ᵖ⁾(E_i; iν), as [field, ν, O, O']."""

    def within(rows: slice, columns: slice) -> Any:
        x, o = scaled[:, :, None, rows], right[:, columns].mT
        sums = xp.matmul(x, o)[:, :, None] * left[:, None, rows, columns]
        own = i.weights[rows, None]
        both = own + j.weights[columns]
        residues = [both * sums[0]]
        if len(sums) > 1:
            residues[0] += own * (sums[2] - sums[1])
            residues += [2 * own * sums[2] - both * sums[1], 2 * both * sums[2]]
        gaps = i.energies[rows, None] - j.energies[columns]
        return _pole_sum(gaps, residues, nu, is_odd)

    return xp.moveaxis(_where_populated(within, i, j), 0, 1)


def _where_populated(f: Callable[[slice, slice], Any], i: Levels, j: Levels) -> Any:
    """The sum of f(rows, columns) over the pairs of states of which either has weight."""
    total = f(slice(i.populated), slice(None))
    if i.populated < len(i.energies):
        total = total + f(slice(i.populated, None), slice(j.populated))
    return total


def _pole_sum(gaps: Any, residues: list[Any], nu: Any, is_odd: bool = False) -> Any:
    """Σ_p residues[p] / (iν + gaps)^(p + 1), as [ν, ...]. `is_odd` says ν[::-1] is -ν."""
    shape, gaps = residues[0].shape[:-2], gaps.ravel()
    rows = [x.reshape(np.prod(shape), len(gaps)) for x in residues]
    half = nu[len(nu) // 2 :] if is_odd else nu

    def of(part: slice) -> Any:
        power = r = reciprocal(host.complex_of(gaps[part, None], half[None]))
        total = _on_both_parts(rows[0][:, part], r)
        for x in rows[1:]:
            power = power * r
            total += _on_both_parts(x[:, part], power)
        return total

    length = _CACHED // len(half) if host.is_active() else len(gaps)
    parts = (slice(x, x + length) for x in range(0, max(len(gaps), 1), length))
    real, imaginary = xp.moveaxis(sum(map(of, parts)), (2, 1), (0, 1))
    total = real + 1j * imaginary
    if is_odd:
        total = xp.concatenate([(real - 1j * imaginary)[::-1], total])
    return total.reshape(len(nu), *shape)


def _on_both_parts(x: Any, z: Any) -> Any:
    """x @ z as [row, column, (real, imaginary part of z)]."""
    parts = z.view(float) if host.is_active() else xp.stack([z.real, z.imag], axis=-1)
    return xp.matmul(x, parts.reshape(len(z), 2 * z.shape[1])).reshape(len(x), -1, 2)


def _green(orbitals: int, interacting: int, states: Eigenstates, nu: Any) -> Any:
    def of(task: Any, size: int | None) -> Any:
        step, rows, columns, factor = task
        i, j = states.levels(rows, size), states.levels(columns, size)
        c = states.step(step, size, size)[:interacting]

        def within(rows: slice, columns: slice) -> Any:
            a, weights = c[:, rows, columns], i.weights[rows, None] + j.weights[columns]
            gaps = i.energies[rows, None] - j.energies[columns]
            return _pole_sum(gaps, [factor * weights * a[:, None] * a.conj()], nu)

        return _where_populated(within, i, j)

    tasks = [
        (np.int32(index), np.int32(x.rows), np.int32(x.columns), np.sum(x.members[0] ** 2))
        for index, x in enumerate(steps_of(orbitals))
        if x.operator == C
    ]
    return summed(of, orbitals, tasks, lambda x: (x[1:3],))
