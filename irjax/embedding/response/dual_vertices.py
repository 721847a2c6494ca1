"""What dual fermions need of the impurity, and the frequencies on which they need it.

A ladder between two given frequencies has poles on too many lines for sparse sums. But a
dual G falls as 1/ν², so a few frequencies around those of its two lines hold nearly all of
it.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from irjax._arrays import xp
from irjax.basis.finite_temp import FiniteTempBasis, both_statistics
from irjax.embedding.response import impurity_functions as of
from irjax.embedding.response.bethe_salpeter import Sums, kernel_of, sums_of
from irjax.embedding.response.impurity_functions import TwoParticle
from irjax.linalg import host
from irjax.offline.lines import nodes_of

CHANNELS = "spin", "charge"
_EPS = 1e-11  # of the sparse sums
_TRUSTED = 1e-6  # the share of Σ̃ to which its fit follows it


class Rungs(NamedTuple):
    """For each ω, on the frequencies p that are kept."""

    here: Any  # [ω, p]: the index of p among all that are used
    there: Any  # and that of p + m
    vertex: Any  # [ω, channel, p, p']
    legs: Any  # [ω, channel, p, leg]: what closes the ladder on either side


class DualVertices(NamedTuple):
    u: Any
    occupation: Any  # of one spin
    g: Any  # at the positive sampling frequencies
    uhat: Any  # [index, l]
    of_sigma: Rungs  # for each ω ≥ 0. The legs are F(p, ν), for some ν and then their -ν.
    outgoing: Any  # [ω, leg]: the index of ν + ω
    extension: Any  # from the real and imaginary parts at those ν to the sampling ones
    of_chi: Rungs  # for each sampling ω. The leg is χ3/X.
    chi: Any  # [ω, channel]: χ2
    tadpole: Any  # [ν, l]: T Σ_ν′ F_charge(ν, ν′, 0) û_l(ν′)
    static_tadpole: Any  # its limit at a large ν


class _Tables(NamedTuple):
    n: Any  # the positive sampling frequencies
    m: Any
    outer: Any  # those of them at which the ladder is summed, and then their opposites
    used: Any
    uhat: Any  # at β = 1
    extension: Any
    nodes: Any  # of a static sum
    sums: Sums


def dual_vertices(two: TwoParticle, basis: FiniteTempBasis, size: int) -> DualVertices:
    """The ladders keep `size` frequencies."""
    return host.run_with_derivatives(
        partial(_vertices, jax.tree.structure(basis), size), two
    )


@partial(host.staged, static_argnums=(0, 1))
def _vertices(structure: Any, size: int, two: TwoParticle) -> DualVertices:
    tables, dense = _tables(structure, size, two._lambda), 2 * np.arange(size + 1)
    u, index = two.impurity.v.real.ravel()[0], partial(np.searchsorted, tables.used)

    def in_channels(f: Any, *frequencies: Any) -> Any:
        points = np.broadcast_arrays(*frequencies)
        values = (
            f(two, x, *map(np.ravel, points)).reshape(points[0].shape) for x in CHANNELS
        )
        return xp.stack(list(values), axis=1)

    def rungs(m: Any, legs: Any) -> Rungs:
        p, m = _kept(m, size)[..., None], m[:, None, None]
        vertex = in_channels(of.vertex, p, p.mT, m)
        return Rungs(index(p[..., 0]), index((p + m)[..., 0]), vertex, legs(p, m))

    n, nodes, sums = tables.n, tables.nodes, tables.sums
    on_nodes = tables.uhat[index(nodes.n)] / two.beta**0.5
    vertex = of.vertex(two, "charge", n[sums.rows], sums.p, 0 * sums.p)
    limit = u * _triangle(two, "charge", nodes.n, 0 * nodes.n) * nodes.weights
    return DualVertices(
        u,
        of.occupation(two),
        of.green(two, "", n),
        tables.uhat * two.beta**0.5,
        rungs(dense, lambda p, m: in_channels(of.vertex, p, tables.outer, m)),
        index(tables.outer + dense[:, None]),
        tables.extension,
        rungs(tables.m, partial(in_channels, _triangle)),
        in_channels(of.chi2, tables.m),
        xp.matmul(kernel_of(len(n), sums, vertex), on_nodes),
        xp.matmul(limit, on_nodes).real,
    )


def _triangle(two: TwoParticle, channel: str, n: Any, m: Any) -> Any:
    return of.chi3(two, channel, n, m) / of.bubble(two, channel, n, m)


def _kept(m: Any, size: int) -> Any:
    """[ω, p]: two runs, around -m and around 0. They join if m is small."""
    first = np.maximum(-m // 2 | 1, 1 - size // 2)[:, None]
    last, steps = np.minimum(-m[:, None] - first, first - 2), 2 * np.arange(size // 2)
    return np.hstack([last - steps[::-1], first + steps])


@lru_cache(maxsize=4)
def _tables(structure: Any, size: int, lambda_: float) -> _Tables:
    fermions, bosons = both_statistics(FiniteTempBasis._from_structure(structure, 1.0))
    n, m = (
        x.default_matsubara_sampling_points(positive_only=True) for x in (fermions, bosons)
    )
    lambda_, low, dense = (
        max(lambda_, fermions.lambda_),
        n[n < size],
        2 * np.arange(size + 1),
    )
    nodes, outer = nodes_of(1, (0,), lambda_, _EPS), np.append(low, -low)
    every = np.append(dense, m)
    kept = _kept(every, size)
    parts = n, nodes.n, kept, kept + every[:, None], outer + dense[:, None]
    used = np.unique(np.concatenate([np.ravel(x) for x in parts]))
    uhat = fermions._uhat(np.arange(fermions.size), used, np)

    # The least spectrum that has the values at the low frequencies.
    scaled = uhat[np.searchsorted(used, n)] * np.asarray(fermions.significance)
    known = np.vstack([scaled[: len(low)].real, scaled[: len(low)].imag])
    left, s, right = np.linalg.svd(known, full_matrices=False)
    extension = scaled @ (right.T * s / (s**2 + (_TRUSTED * s[0]) ** 2)) @ left.T
    return _Tables(
        n, m, outer, used, uhat, extension, nodes, sums_of(nodes, n, 0, lambda_, _EPS)
    )
