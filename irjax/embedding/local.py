"""A lattice with a local Σ, as the engine sees it: one matrix, whose G is a sum over k."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
from scipy.sparse.csgraph import connected_components

from irjax._arrays import is_traced, xp
from irjax._pytree import pytree, static
from irjax.embedding.band_sums import Band, Momenta, Semicircle, Sublattices, Table
from irjax.embedding.bands import Bethe, DensityOfStates
from irjax.embedding.impurity import hermitian_terms
from irjax.embedding.theory import Subspace
from irjax.engine.filling import count_or_mu
from irjax.engine.problem import EngineModel, Green, SelfEnergy
from irjax.engine.spin import COLLINEAR, SPINOR, Spin
from irjax.lattice.couplings import mean_field
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.multi_orbital import MultiOrbital, interactions_of, spin_of, terms_of
from irjax.lattice.order import Order, Ordering
from irjax.lattice.spins import free_rotations, is_polarised, known_part
from irjax.linalg import host
from irjax.linalg.piecewise_linear import widths
from irjax.linalg.spin_matrices import with_spin
from irjax.linalg.stacks import hermitian
from irjax.sampling.half_axis import HalfAxis
from irjax.wannier.spinors import PAULI

DOUBLE_COUNTINGS = "none", "hartree-fock", "fll", "amf", "held"
Lattice = Bethe | DensityOfStates | Hubbard | MultiOrbital


def _double_counting_potential(
    name: str, v: Any, rho: Any, spin: Spin, of_model: Spin, polarised: Any
) -> Any:
    """[σ, a, b], for the ρ of the site. It depends on a moment only if h has one."""
    rho = rho.mean(axis=0, keepdims=True)
    if name == "hartree-fock":
        if spin == SPINOR:
            return mean_field(v, known_part(rho[0], spin, of_model, polarised)[None], spin)
        return mean_field(v, rho)
    v = between_orbitals(v, spin)
    size, electrons = len(v), 2 / spin.rows * xp.trace(rho[0]).real
    u, mean = xp.einsum("aabb->", v).real / size**2, mean_repulsion(v)
    # U - J is the mean repulsion of two electrons of one spin.
    j = u - _of_equal_spins(v) / (size * (size - 1)) if size > 1 else 0
    shift = {
        "none": 0 * u,
        "fll": u * (electrons - 1 / 2) - j * (electrons - 1) / 2,
        "amf": mean * electrons * (1 - 1 / (2 * size)),
        "held": mean * (electrons - 1 / 2),
    }[name]
    return shift * np.eye(rho.shape[-1], dtype=u.dtype)[None]


def between_orbitals(v: Any, spin: Spin) -> Any:
    return v[(slice(None, None, spin.rows),) * 4]


def mean_repulsion(v: Any) -> Any:
    """Over all pairs of spin orbitals."""
    return (xp.einsum("aabb->", v).real + _of_equal_spins(v)) / (len(v) * (2 * len(v) - 1))


def _of_equal_spins(v: Any) -> Any:
    return (xp.einsum("aabb->", v) - xp.einsum("abba->", v)).real


@pytree
class Local(EngineModel):
    """Its one point weighs as much as a block, so that any whole filling may have a gap."""

    band: Band
    sites: tuple[Subspace, ...]
    members: tuple[tuple[int, ...], ...] = static()  # the rows of each
    shifts: Any  # [site]: a double counting that is given as numbers
    double_counting: str = static()
    of_model: Spin  # that of the user's h
    polarised: Any  # whether that is a magnet's
    order: Order | None
    field: Any

    observables: ClassVar[tuple[str, ...]] = ("mu", "filling")
    always_guarded: ClassVar[bool] = True
    is_local: ClassVar[bool] = True

    def local_green(self, inverse_g: Any) -> Any:
        return self.band(inverse_g)

    def fock_matrix(self, rho: Any) -> Any:
        fields = (
            x.spread(self, mean_field(x.v, x.operator(self, rho), self.spin))
            for x in self.sites
        )
        return self.h + sum(fields) - self.counted_twice(rho)

    def counted_twice(self, rho: Any) -> Any:
        def of(site: Subspace, shift: Any) -> Any:
            x = _double_counting_potential(
                self.double_counting,
                site.v,
                site.operator(self, rho),
                self.spin,
                self.of_model,
                self.polarised,
            )
            return site.spread(self, x + shift * xp.eye(len(site.v), dtype=shift.dtype))

        return sum(map(of, self.sites, self.shifts))

    def free_rotations(self) -> Any:
        if self.spin != SPINOR or self.order is None:
            return None
        return free_rotations(self.h + cast(Momenta, self.band).hoppings, self.spin)

    def observe(self, axis: HalfAxis, sigma: SelfEnergy, g: Green, image: SelfEnergy) -> Any:
        return {"mu": g.mu[0], "filling": self.spin.total(self.count_of(g.rho))}

    @property
    def sigma_scale(self) -> Any:
        """Σ̃ is a difference of inverses of G."""
        return self.unit**2


def site_sizes(model: Lattice) -> list[int]:
    if not isinstance(model, MultiOrbital):
        return [1]
    return [len(site) for site, _ in interactions_of(model)]


def with_independent_blocks_apart(model: Lattice) -> Lattice:
    """Blocks of a site that nothing links become sites, with room for larger baths."""
    if (
        not isinstance(model, MultiOrbital)
        or model.spinors
        or is_traced(model.h, model.interaction)
    ):
        return model
    listed = [(site, np.asarray(v)) for site, v in interactions_of(model)]
    links: Any = np.asarray(model.h).any(axis=tuple(range(len(model.mesh))))
    for site, v in listed:
        links[np.ix_(site, site)] |= (
            v.any(axis=(2, 3)) | v.any(axis=(1, 3)) | v.any(axis=(1, 2))
        )
    groups, parts = connected_components(links, directed=False)[1], []
    for site, v in listed:
        # A block ends where no group goes on, so that the orbitals keep their order.
        own = groups[list(site)]
        ends = [i for i in range(1, len(site)) if not set(own[:i]) & set(own[i:])]
        for block in np.split(np.arange(len(site)), ends):
            parts.append((tuple(site[a] for a in block), v[np.ix_(*[block] * 4)]))
    if len(parts) == len(listed):
        return model
    sites, arrays = zip(*parts, strict=True)
    return replace(model, interaction=arrays, sites=sites)


def spin_in(model: Lattice, ordering: Ordering | None) -> Spin:
    """The spins stay apart in a collinear magnet, which is far quicker."""
    if ordering is None or spin_of(model) == SPINOR:
        return spin_of(model)
    order, field = ordering.order, ordering.field
    is_collinear = len(order.pattern[0]) == 1 and order.period <= 2
    is_parallel = field is None or (order.is_uniform and not field.ndim)
    return COLLINEAR if is_collinear and is_parallel else SPINOR


def local_model(
    model: Lattice, ordering: Ordering | None, double_counting: str, shifts: Any
) -> Local:
    spin = spin_in(model, ordering)
    is_real = spin != SPINOR and (
        not isinstance(model, MultiOrbital) or _has_symmetric_g(model)
    )
    return host.run_with_derivatives(
        partial(_local, double_counting, is_real, spin), model, ordering, shifts
    )


def _has_symmetric_g(model: MultiOrbital) -> bool:
    """Then the impurities are real, which is quicker. A derivative must keep that."""
    if any(np.iscomplexobj(v) for _, v in interactions_of(model)):
        return False
    if not np.iscomplexobj(model.h) or model.n_orbitals == 1:
        return True
    if is_traced(model.h):
        return False
    h = np.asarray(model.h).reshape(-1, *model.h.shape[-2:])
    centre, width = np.trace(h.mean(axis=0)) / h.shape[-1], np.ptp(np.linalg.eigvalsh(h))
    z = centre + (0.13 + 0.21j) * (width or 1)
    g = np.linalg.inv(z * np.eye(h.shape[-1]) - h).mean(axis=0)
    return bool(np.abs(g - g.T).max() <= 1e4 * np.finfo(g.dtype).eps * np.abs(g).max())


@partial(host.staged, static_argnums=(0, 1, 2))
def _local(
    double_counting: str,
    is_real: bool,
    spin: Spin,
    model: Lattice,
    ordering: Ordering | None,
    shifts: Any,
) -> Local:
    h, band, width = _one_body(model)
    cells = 1
    if ordering is not None and spin == SPINOR:
        h, band, _ = _on_mesh(ordering.one_body(), ordering.order.mesh)
        cells, listed = ordering.order.cells, terms_of(ordering.interacting(), spin)
    elif isinstance(model, MultiOrbital):
        listed = terms_of(model)
    else:
        listed = [((0,), model.u.reshape(1, 1, 1, 1))]
    h, identity = (h.real if is_real else h + 0j)[None], xp.eye(len(h), dtype=width.dtype)
    if ordering is not None and spin == COLLINEAR:
        field = 0 if ordering.field is None else ordering.field
        h = xp.concatenate([h - field * identity, h + field * identity])
        band = band if ordering.order.period == 1 else _on_sublattices(band, ordering.order)
    arrays = [hermitian_terms(h, v)[1] for _, v in listed]
    sites = tuple(
        Subspace(identity[:, list(site)], v, v, is_real)
        for (site, _), v in zip(listed, arrays, strict=True)
    )
    repulsion = xp.stack([xp.abs(v).max() for v in arrays]).max()
    unit = host.stop_gradient(xp.where(width + repulsion > 0, (width + repulsion) / 10, 1))
    fixed = count_or_mu(model, spin)
    if model.filling is not None:
        fixed["count"] = cells * fixed["count"]
    return Local(
        h,
        weights=spin.degeneracy * xp.ones_like(unit),
        **fixed,
        unit=unit,
        repulsion=xp.maximum(repulsion, unit),
        band=band,
        sites=sites,
        members=tuple(tuple(site) for site, _ in listed),
        shifts=xp.tile(shifts, cells),
        double_counting=double_counting,
        of_model=spin_of(model),
        polarised=is_polarised(cast(MultiOrbital, model).h, unit)
        if spin_of(model) == SPINOR
        else None,
        order=None if ordering is None else ordering.order,
        field=ordering and ordering.field,
    )


def _on_sublattices(band: Any, order: Order) -> Sublattices:
    if isinstance(band, Momenta):
        here = band.hoppings.reshape(*order.mesh, *band.hoppings.shape[1:])
        there, flip = order.shifted(here), PAULI[0].real.astype(np.int8)
        h = (with_spin(here + there) + with_spin(here - there, flip)) / 2
        band = Momenta(h.reshape(-1, *h.shape[-2:]), band.mesh)
    return Sublattices(band)


def _one_body(model: Lattice) -> tuple[Any, Any, Any]:
    """The local h, the rest, and about the width of the bands."""
    if isinstance(model, Bethe):
        t = model.hopping
        return 0 * t.reshape(1, 1), Semicircle(t), 4 * xp.abs(t)
    if isinstance(model, DensityOfStates):
        x, dos = model.energies, model.dos / xp.sum(widths(model.energies) * model.dos)
        ends = (2 * x[:-1] + x[1:]) * dos[:-1] + (x[:-1] + 2 * x[1:]) * dos[1:]
        mean = xp.sum(xp.diff(x) * ends) / 6
        return mean.reshape(1, 1), Table(x - mean, dos), xp.ptp(x)
    h = (
        model.dispersion[..., None, None]
        if isinstance(model, Hubbard)
        else hermitian(model.h)
    )
    return _on_mesh(h, model.mesh)


def _on_mesh(h: Any, mesh: tuple[int, ...]) -> tuple[Any, Any, Any]:
    h = h.reshape(-1, *h.shape[-2:])
    mean = h.mean(axis=0)
    return mean, Momenta(h - mean, mesh), 2 * xp.abs(h - mean).sum(axis=-1).max()
