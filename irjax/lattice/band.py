"""A Hubbard model as the engine sees it: a 1 × 1 matrix at each k, for one spin."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, cast

import jax

from irjax._arrays import Scalar, is_single_precision
from irjax._devices import Devices
from irjax.engine.problem import Green, Model, Problem, SelfEnergy
from irjax.lattice.grid import Grid, convolution, symmetrised
from irjax.lattice.hubbard import Hubbard, bare_interaction
from irjax.lattice.point_group import representatives
from irjax.linalg import host
from irjax.linalg.host import xp
from irjax.sampling.half_axis import HalfAxis
from irjax.solve.iteration import Settings


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Band(Model):
    """F leaves out the uniform part of Hartree-Fock, which μ absorbs."""

    hubbard: Hubbard
    v: jax.Array  # U + V(q)
    symmetry: jax.Array | None  # the representative of each k
    devices: Devices

    observables: ClassVar[tuple[str, ...]] = ("mu",)
    always_guarded: ClassVar[bool] = True

    def fock_matrix(self, rho: jax.Array) -> jax.Array:
        """ε(k) - (1/N) Σ_q V(q) n(k - q)."""
        if self.hubbard.v is None:
            return self.h
        occupations = symmetrised(self.as_scalars(rho), self.symmetry)
        exchange = -convolution(self.devices, self.v - self.v.mean(), occupations)
        return self.h + self.as_matrices(exchange)

    def uniform_shift(self, count: jax.Array) -> jax.Array:
        """What F and μ leave out, for `count` electrons of one spin on a site."""
        return (2 * self.v.ravel()[0] - self.v.mean()) * count

    def observe(
        self, axis: HalfAxis, sigma: SelfEnergy, g: Green, image: SelfEnergy
    ) -> dict[str, jax.Array]:
        return {"mu": g.mu[0]}

    def for_derivatives(self) -> "Band":
        return replace(self, symmetry=None)

    @property
    def sigma_scale(self) -> Scalar:
        return self.repulsion**2 / 10

    def as_matrices(self, x: jax.Array) -> jax.Array:
        """From [..., *mesh] to [..., σ, *mesh, 1, 1]."""
        return x.reshape(*x.shape[: -len(self.mesh)], *self.h.shape)

    def as_scalars(self, x: jax.Array) -> jax.Array:
        return x.reshape(*x.shape[: -self.h.ndim], *self.mesh)


def parts_of(problem: Problem) -> tuple[Band, Grid]:
    return cast(Band, problem.model), Grid(problem.axis, problem.model.mesh)


def problem_of(
    model: Hubbard, axis: HalfAxis, settings: Settings, symmetric: bool
) -> Problem:
    """If `symmetric`, the loop keeps whatever point group the model has."""
    light = axis.devices.mesh is None and model.dispersion.size <= host.LIGHT
    return host.run(partial(_problem, symmetric), model, axis, settings, light=light)


def default_tol(model: Hubbard) -> Scalar:
    return 1e-4 * _unit(model) if is_single_precision() else 1e-10


@partial(host.staged, static_argnums=0)
def _problem(symmetric: bool, model: Hubbard, axis: HalfAxis, settings: Settings) -> Problem:
    model = host.barrier(model)
    v, unit = bare_interaction(model), _unit(model)
    band = Band(
        model.dispersion[None, ..., None, None],
        weights=xp.ones_like(unit),
        count=None if model.filling is None else model.filling[None] / 2,
        mu=None if model.mu is None else model.mu[None],
        unit=unit,
        repulsion=xp.abs(v).max(),
        hubbard=model,
        v=v,
        symmetry=representatives(host.stop_gradient(model)) if symmetric else None,
        devices=axis.devices,
    )
    # With few carriers, a small error of the count leaves a large one in μ.
    count_tol = xp.minimum(settings.tol / unit, 1e-5 if is_single_precision() else 1e-12)
    return Problem(band, axis, settings, count_tol)


@host.light
def _unit(model: Hubbard) -> jax.Array:
    """An energy of the order of the hopping, so that no setting depends on the units."""
    width = xp.ptp(model.dispersion) + xp.abs(bare_interaction(model)).max()
    return host.stop_gradient(xp.where(width > 0, width / 10, 1))
