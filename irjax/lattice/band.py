"""A Hubbard model as the engine sees it, a 1 × 1 matrix at each k, with its diagrams.

Near an instability, equivalent peaks of χ₀ compete, and a difference between them can grow a
hundredfold in each iteration. So the loop reads G at one point of each set that the
symmetry makes equivalent.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import numpy as np

from irjax._arrays import Scalar, rounding_of, xp
from irjax._devices import Devices
from irjax._pytree import pytree
from irjax.engine.filling import count_or_mu
from irjax.engine.problem import ForEachMu
from irjax.kspace.mesh import images
from irjax.kspace.operations import candidates
from irjax.lattice.diagrams import Coupling, Formula, LatticeModel, Vertices
from irjax.lattice.grid import Grid, Pair, convolution, symmetrised
from irjax.lattice.hubbard import Hubbard, bare_interaction
from irjax.linalg import host
from irjax.sampling.half_axis import HalfAxis

_LARGEST_GROUP, _PROBES = 48, 16


def representatives(model: Hubbard, gap: jax.Array | None = None) -> jax.Array:
    """For each flat index of the mesh, the first that is equivalent to it.

    The size of a `gap` must be equal there too, as far as a solver can know it.
    """
    mesh, exact = model.mesh, 64 * rounding_of(model.dispersion)
    functions = [(x.ravel(), exact) for x in (model.dispersion, model.v) if x is not None]
    functions += [] if gap is None else [(xp.abs(gap).ravel(), exact**0.4)]
    operations, points = xp.asarray(candidates(mesh)), xp.arange(model.dispersion.size)

    def is_symmetry(moved: jax.Array, k: Any) -> jax.Array:
        return xp.stack(
            [
                xp.abs(f[moved] - f[k]).max(axis=-1) <= share * xp.abs(f).max()
                for f, share in functions
            ]
        ).all(0)

    # A few points rule out nearly all candidates, of which 3D has thousands.
    probes = np.random.default_rng(0).integers(len(points), size=_PROBES)
    likely = is_symmetry(images(operations, mesh, probes), probes)
    chosen = xp.argsort(~likely, stable=True)

    def include(i: jax.Array, first: jax.Array) -> jax.Array:
        moved = images(operations[chosen[i]], mesh, points)
        return xp.where(is_symmetry(moved, points), xp.minimum(first, moved), first)

    first = host.fori_loop(xp.minimum(likely.sum(), _LARGEST_GROUP), include, points)
    return first.astype(np.int32)


@dataclass(frozen=True)
class BandDiagrams:
    grid: Grid
    u: jax.Array
    v: jax.Array  # U + V(q)
    symmetry: jax.Array | None = None  # the representative of each k

    @property
    def vertices(self) -> Vertices:
        return Vertices(*[Coupling(self.v)] * 3)

    def in_real_space(self, g_iw: jax.Array) -> Pair:
        return self.grid.fermion_to_rt(g_iw.reshape(-1, *self.grid.mesh), self.symmetry)

    def bubble(self, g: Pair) -> jax.Array:
        return self.grid.boson_to_kw(bubble_in_time(g))

    def static(self, chi0: jax.Array) -> jax.Array:
        return chi0[0].real

    def stoner(self, static: jax.Array, known: jax.Array | None) -> jax.Array:
        return xp.abs(self.u) * static.max()

    def dressed(
        self, interaction: Formula, v: Vertices, chi0: jax.Array, g: Pair
    ) -> jax.Array:
        return self.times_g(self.grid.boson_to_rt(interaction(v, chi0)), g)

    def second_order(self, interaction: Formula, chi0: jax.Array, g: Pair) -> jax.Array:
        return self.times_g(interaction(self.vertices, bubble_in_time(g)), g)

    def mean(self, trace: Formula, chi0: jax.Array) -> jax.Array:
        return xp.mean(trace(self.vertices, chi0), axis=tuple(range(1, chi0.ndim)))

    def physical(self, chi: Formula, v: Vertices, chi0: jax.Array) -> jax.Array:
        return chi(v, chi0)

    def times_g(self, v_rt: jax.Array, g: Pair) -> jax.Array:
        sigma = self.grid.fermion_to_kw(Pair(v_rt * g.late, v_rt.conj() * g.early))
        return sigma[:, None, ..., None, None]


def bubble_in_time(g: Pair) -> jax.Array:
    """At the late times."""
    return g.late * g.early.conj()


@pytree
class Band(LatticeModel):
    """F leaves out the uniform part of Hartree-Fock, which μ absorbs."""

    hubbard: Hubbard
    v: jax.Array  # U + V(q)
    symmetry: jax.Array | None  # the representative of each k
    devices: Devices

    diagrams_run_on_host: ClassVar[bool] = True

    def fock_matrix(self, rho: jax.Array) -> jax.Array:
        """ε(k) - (1/N) Σ_q V(q) n(k - q)."""
        if self.hubbard.v is None:
            return self.h
        occupations = symmetrised(self.green_for_user(rho), self.symmetry)
        exchange = -convolution(self.devices, self.v - self.v.mean(), occupations)
        return self.h + self.operator_from_user(exchange)

    def energy_offsets(self, mu: ForEachMu, count: ForEachMu) -> tuple[Scalar, Scalar]:
        """μ lacks the slope of this quadratic energy, so μN lacks twice as much."""
        energy = (2 * self.v.ravel()[0] - self.v.mean()) * count[0] ** 2
        return energy, 2 * energy

    def first_fock(self, beta: Scalar) -> jax.Array:
        return self.h

    def diagrams(self, axis: HalfAxis) -> BandDiagrams:
        return BandDiagrams(Grid(axis, self.mesh), self.hubbard.u, self.v, self.symmetry)

    def for_derivatives(self) -> "Band":
        return replace(self, symmetry=None)

    def operator_from_user(self, x: jax.Array) -> jax.Array:
        return x.reshape(*x.shape[: -len(self.mesh)], *self.h.shape)

    def green_for_user(self, x: jax.Array) -> jax.Array:
        return x.reshape(*x.shape[: -self.h.ndim], *self.mesh)


def band_of(model: Hubbard, unit: jax.Array, devices: Devices, symmetric: bool) -> Band:
    """If `symmetric`, the loop keeps whatever point group the model has."""
    v = bare_interaction(model)
    return Band(
        model.dispersion[None, ..., None, None],
        weights=xp.ones_like(unit),
        **count_or_mu(model),
        unit=unit,
        repulsion=xp.abs(v).max(),
        hubbard=model,
        v=v,
        symmetry=representatives(host.stop_gradient(model)) if symmetric else None,
        devices=devices,
    )
