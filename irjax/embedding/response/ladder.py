"""The Bethe-Salpeter equation of DMFT from three-point functions alone, at β = 1.

A field on the lattice changes each site's bath, and so its Σ. Those changes are expanded in
the ones that the one-body fields B_a of an impurity make: δΔ_a of the bath, ψ_a of G, and

    σ_a = ψ_a / X - δΔ_a

of Σ. With ⟨f⟩ = T Σ_ν f, and the bubbles X of the impurity and X_q of the lattice,

    χ(q) = ⟨X_q⟩ + sᵀA⁻¹s,   s_a = ⟨σ_a X_q⟩,   A_ab = ⟨σ_a ψ_b⟩ - ⟨σ_a X_q σ_b⟩

This is stationary, so its error is the square of what the δΔ_a leave out.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from irjax._arrays import xp
from irjax._memory import require_memory
from irjax.embedding.impurity import Impurity
from irjax.embedding.response import three_point
from irjax.embedding.response.medium import (
    Medium,
    at_wave_vectors,
    bubble_of_band,
    exists,
    in_cell,
    in_real_space,
    local_inverse,
    propagators,
)
from irjax.embedding.response.stability import distance_to_instability, orthonormalising
from irjax.embedding.response.three_point import Changes, Fields
from irjax.kspace.mesh import at_momenta, described
from irjax.linalg import host
from irjax.linalg.batches import Footprint, summed
from irjax.linalg.special import norm
from irjax.linalg.stacks import adjoint, inverse
from irjax.offline.lines import nodes_of

_EPS = 1e-11
_INDEPENDENT = 1e-6  # the least part of a δΔ that the others may leave over
# Where Σ hardly responds, A is all rounding. Then the least-squares fit of δΔ decides.
_FIT = 1e-9j
_NUMBERS_AT_ONCE = 2**22
_COPIES = 8


class Frequencies(NamedTuple):
    omega: Any
    nu: Any  # [ω, node], symmetric about -ω/2
    weights: Any


def frequencies_of(m: Sequence[int], lambda_: float) -> Frequencies:
    """All have as many nodes. Those that fill up have no weight."""
    rules = [nodes_of(1, tuple(sorted({0, -x})), lambda_, _EPS) for x in m]
    count, rows = 4 * -(-max(len(x.n) for x in rules) // 4), []
    for rule in rules:
        n, weights, middle = rule.n, rule.weights, len(rule.n) // 2
        if len(n) % 2:
            n, weights = np.insert(n, middle, n[middle]), np.insert(weights, middle, 0)
        ends = (count - len(n)) // 2
        rows.append((np.pi * np.pad(n, ends, "edge"), np.pad(weights, ends)))
    return Frequencies(np.pi * np.array(m), *map(np.array, zip(*rows, strict=True)))


def fields_of(impurity: Impurity, is_static: bool) -> Fields:
    """At ω ≠ 0, a hop within the bath changes Δ as the others do."""
    size, pairs = len(impurity.v), product(range(impurity.n_orbitals), repeat=2)
    return tuple(
        x for x in pairs if min(x) < size or (is_static and (size > 1 or x[0] == x[1]))
    )


def require_room(medium: Medium, frequencies: int, is_differentiated: bool) -> None:
    points, orbitals = math.prod(medium.mesh), medium.n_orbitals
    fields = sum(len(fields_of(x, True)) for x in medium.impurities) + orbitals
    numbers = _COPIES * (fields**2 + 40 * orbitals**2) + len(_pairs(medium)) ** 2
    require_memory(
        16 * points * (numbers * (1 + 2 * is_differentiated) + frequencies * orbitals**2),
        f"{orbitals} orbitals on {described(medium.mesh)}",
        "for a susceptibility",
        "Use a coarser mesh or a smaller bath.",
    )


@partial(host.staged, static_argnums=(0, 1, 2))
def responses(
    spin: int, is_static: bool, most: int | None, medium: Medium, at: Frequencies
) -> list[tuple[Changes, Changes]]:
    """Of each impurity and of its time reverse, which acts from the left."""

    def of(x: Impurity, h: Any, v: Any) -> Changes:
        fields, beta = fields_of(x, is_static), medium.beta
        return three_point.changes(
            spin, fields, is_static, most, beta * h, beta * v, at.nu, at.omega
        )

    found = []
    for x in medium.impurities:
        right = of(x, x.h, x.v)
        is_real = not (xp.iscomplexobj(x.h) or xp.iscomplexobj(x.v))
        found.append((right, right if is_real else of(x, x.h.conj(), x.v.conj())))
    return found


class Solution(NamedTuple):
    chi: Any  # [ω, q, a, b], between the densities of the orbitals
    # If it is static: the distance to an instability, and the index of its q. Any that were
    # asked for follow those of the mesh.
    distance: Any


@partial(host.staged, static_argnums=0)
def solved(
    is_static: bool, medium: Medium, at: Frequencies, changes: Any, q: Any
) -> Solution:
    """On the mesh, or at the momenta q[point, axis]."""

    def at_frequency(at: Frequencies, changes: Any) -> tuple[Any, Any]:
        local, on_mesh = _matrices(is_static, medium, at, changes)
        asked = on_mesh
        if q is not None:  # unlike χ, these have no sharp peaks
            asked = at_momenta(on_mesh.reshape(1, *medium.mesh, *on_mesh.shape[1:]), q)[:, 0]
        chi = medium.beta * _susceptibility(local, asked)
        if not is_static:
            return chi, None
        return chi, _distance(
            medium, local, on_mesh if q is None else xp.vstack([on_mesh, asked])
        )

    chi, distance = host.in_turn(at_frequency, at, changes)
    return Solution(chi, jax.tree.map(itemgetter(0), distance))


class _Vertices(NamedTuple):
    """Of one site, as [field, ν, (a, b)]. The δΔ are orthonormal."""

    sigma: Any
    left_sigma: Any
    fit: Any  # ⟨fit X δΔ⟩ are the coefficients of any δΔ
    local: Any  # ⟨σ X σ⟩, ⟨σ X δΔ⟩, ⟨fit X σ⟩, and the overlaps of the σ


def _vertices(
    is_static: bool, impurity: Impurity, beta: Any, at: Frequencies, changes: Any
) -> _Vertices:
    fields, size, weights = fields_of(impurity, is_static), len(impurity.v), at.weights
    p, q = np.array(fields).T

    def of_side(h: Any, x: Changes) -> tuple[Any, Any]:
        into, out_of = (
            propagators(y, size, z) for y, z in ((h.T, at.nu), (h, at.nu + at.omega))
        )
        bath = xp.einsum("nfa,nfb->fnab", into[:, p], out_of[:, q])
        g_inverse = inverse(x.g)
        return -xp.matmul(g_inverse, xp.matmul(x.psi, adjoint(g_inverse[::-1]))) - bath, bath

    def times_bubble(x: Any, g: Any) -> Any:
        return -xp.matmul(g, xp.matmul(x, adjoint(g[::-1])))

    def between(left: Any, right: Any) -> Any:
        return xp.einsum("fnab,n,gnab->fg", left, weights, right)

    h, g = beta * impurity.h, changes[0].g
    (sigma, bath), (left, left_bath) = of_side(h, changes[0]), of_side(h.conj(), changes[1])
    sizes = norm(g, (1, 2))
    metric = host.stop_gradient(xp.abs(weights) * sizes * sizes[::-1])[:, None, None]
    mix = orthonormalising(bath * metric**0.5, _INDEPENDENT)
    left_mix = (
        mix.conj() if is_static else orthonormalising(left_bath * metric**0.5, _INDEPENDENT)
    )
    if host.is_active():
        count = max(np.sum(x.any(axis=1)) for x in (mix, left_mix))
        mix, left_mix = mix[:count], left_mix[:count]
    sigma, bath = xp.tensordot(mix, sigma, 1), xp.tensordot(mix, bath, 1)
    left, plain = xp.tensordot(left_mix, left, 1), bath.conj() * metric
    # The weights of the sum over ν come in later, and those of the fit replace them.
    fit = (
        times_bubble(plain, inverse(g).mT)
        / xp.where(weights == 0, 1, weights)[:, None, None]
    )
    dressed = times_bubble(sigma, g)
    local = (
        between(left, dressed),
        between(left, times_bubble(bath, g)),
        between(fit, dressed),
    )
    gram = xp.einsum("fnab,gnab->fg", sigma.conj() * metric, sigma)
    flat = (x.reshape(*x.shape[:2], -1) for x in (sigma, left, fit))
    return _Vertices(*flat, xp.stack([*local, gram]))  # type: ignore[call-arg]


def _pairs(medium: Medium) -> list[tuple[int, ...]]:
    """The (a, b) of each site in turn, and then the densities of the other orbitals."""
    pairs = [x for site in medium.sites for x in product(site, repeat=2)]
    return pairs + [(a, a) for a in range(medium.n_orbitals) if (a, a) not in pairs]


def _matrices(
    is_static: bool, medium: Medium, at: Frequencies, changes: Any
) -> tuple[Any, Any]:
    """The local ones, and ⟨left X_q right⟩ as [q, left, right].

    On the right are the σ and then the densities. On the left, the fits come in between.
    """
    pairs, beta = _pairs(medium), medium.beta
    sites = [
        _vertices(is_static, impurity, beta, at, x)
        for impurity, x in zip(medium.impurities, changes, strict=True)
    ]
    sigma, left_sigma, fit = (
        _side_by_side([x.swapaxes(0, 1) for x in each], len(pairs))
        for each in list(zip(*sites, strict=True))[:3]
    )
    densities = np.array([[x == (a, a) for x in pairs] for a in range(medium.n_orbitals)])
    densities = np.broadcast_to(densities, (len(at.nu), *densities.shape))
    left = xp.concatenate([left_sigma, fit, densities], axis=1) * at.weights[:, None, None]
    zetas = [
        local_inverse(beta * impurity.h, x[0].g, at.nu)
        for impurity, x in zip(medium.impurities, changes, strict=True)
    ]
    right, zeta = xp.concatenate([sigma, densities], axis=1), in_cell(medium, at.nu, zetas)
    local = _side_by_side([x.local for x in sites], sigma.shape[1])
    return local, _with_bubble(medium, zeta, left, right)


def _side_by_side(blocks: list[Any], columns: int) -> Any:
    """Block-diagonal in the last two axes, with at least so many columns."""
    starts = np.cumsum([0, *(x.shape[-1] for x in blocks)])
    return xp.concatenate(
        [
            xp.pad(x, [(0, 0), (0, 0), (start, columns - start - x.shape[-1])])
            for x, start in zip(blocks, starts, strict=False)
        ],
        axis=1,
    )


def _with_bubble(medium: Medium, zeta: Any, left: Any, right: Any) -> Any:
    """-Σ_kν left[ν, f, (a, d)] G_ab(k, ν) right[ν, g, (b, c)] G_cd(k + q, ν + ω) / N."""
    if medium.n_orbitals == 1:
        products = (left * right.mT).reshape(len(left), -1)
        total = xp.matmul(bubble_of_band(medium, zeta), products)
        return total.reshape(-1, left.shape[1], right.shape[1])
    g, (a, d) = in_real_space(medium, zeta), np.array(_pairs(medium)).T

    def of_some(g: Any, other: Any, left: Any, right: Any) -> Any:
        bubble = -g[:, a[:, None], a] * other[:, d[:, None], d].conj()
        return xp.tensordot(left, xp.matmul(right[:, None], bubble), ((0, 2), (0, 1)))

    numbers = len(a) * max(len(a), right.shape[1]) * g.shape[-1]
    size = max(
        x
        for x in range(1, len(g) + 1)
        if len(g) % x == 0 and (x == 1 or x * numbers <= _NUMBERS_AT_ONCE)
    )
    stacks = (x.reshape(-1, size, *x.shape[1:]) for x in (g, g[::-1], left, right))
    zero = xp.zeros((left.shape[1], right.shape[1], g.shape[-1]), complex)
    footprint = Footprint(16 * _COPIES * size * numbers + 2 * zero.nbytes)
    return at_wave_vectors(medium, summed(of_some, footprint, zero, *stacks))


def _susceptibility(local: Any, x: Any) -> Any:
    (of_sigma, of_bath, of_fit, _), count = local, local.shape[-1]
    stationary, fitted, densities = xp.split(x, [count, 2 * count], axis=1)
    a = of_sigma + of_bath - stationary[..., :count]
    a += _FIT * (np.eye(count) + of_fit - fitted[..., :count])
    sources = (stationary + _FIT * fitted)[..., count:]
    changes = xp.matmul(inverse(a), sources)
    return densities[..., count:] + xp.matmul(densities[..., :count], changes)


def _distance(medium: Medium, local: Any, x: Any) -> tuple[Any, Any]:
    (of_sigma, of_bath, _, gram), count = local, local.shape[-1]
    valid = exists(host.stop_gradient(medium))
    return distance_to_instability(of_bath, x[:, :count, :count] - of_sigma, gram, valid)
