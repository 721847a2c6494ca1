"""What DMFT and SEET return."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, cast

import jax

from irjax import crystal, molecule
from irjax._arrays import xp
from irjax._pytree import pytree, static
from irjax.embedding.band_sums import Momenta, Semicircle, Sublattices, Table
from irjax.embedding.bath import Bath
from irjax.embedding.free_energy import grand_potential
from irjax.embedding.local import Local
from irjax.embedding.runs import baths_for_user
from irjax.engine.energy import StaticFlag, dynamic_energy
from irjax.engine.outcome import EngineResult, Outcome, Thermodynamics, shared_fields
from irjax.engine.problem import Green, Problem, Unknowns
from irjax.engine.solve import potentials_of
from irjax.engine.spin import COLLINEAR, DEGENERATE, SPINOR, Spin
from irjax.iterative.eigenvalue import Stability
from irjax.lattice.order import Order, moments_of, resolved
from irjax.lattice.spins import from_blocks
from irjax.linalg import host
from irjax.linalg.spin_matrices import with_spin
from irjax.linalg.stacks import inverse, rotated


@pytree
class Errors:
    """The standard errors of a Monte Carlo result's fields.

    That of a complex field holds those of its real and its imaginary part.
    """

    mu: jax.Array
    filling: jax.Array
    occupations: jax.Array
    double_occupancy: jax.Array
    energy: jax.Array
    density_matrix: jax.Array
    g_iw: jax.Array
    sigma_iw: jax.Array
    sigma_static: jax.Array
    order_parameter: jax.Array | None


@pytree
class BareSite:
    """The impurity of a paramagnet, without its bath."""

    orbitals: tuple[int, ...] = static()
    h: jax.Array  # it holds -μ and the double counting
    v: jax.Array


@pytree
class DmftResult(EngineResult):
    """A self-consistent solution, with `converged`, `iterations` and `residuals`.

    Its functions are the local ones. For a `MultiOrbital` model they are matrices [a, b]
    over all the orbitals of a cell; for one band they are numbers. With spinors, `order` or
    `field` they are matrices between spin orbitals, with the spin as the fast index. If
    spin-orbit coupling or a tilted field needs several cells, they hold each in turn.

    Attributes:
        mu: The chemical potential, as the model defines it.
        filling: Electrons in a cell, of both spins.
        double_occupancy: ⟨n↑ n↓⟩, of each interacting orbital in the order of the sites.
            With several on a site and a solver of your own, it is NaN.
        energy: ⟨H⟩ of a cell, by Galitskii and Migdal, with no term for a double counting.
        density_matrix: Summed over spin, unless it is between spin orbitals.
        order_parameter, moments: As in a `lattice.OrderedResult`. They are None without
            `order` or `field`.
        frequencies: The positive sampling frequencies ν.
        g_iw: Ĝ of one spin on them.
        sigma_iw: The dynamic self-energy Σ̃, likewise.
        sigma_static: The rest of Σ, less the double counting.
        g_l, sigma_l: The coefficients of G and Σ̃ in `basis`, to evaluate them anywhere.
        baths: The `Bath` of each site. A solver of your own leaves them empty.
        bath_error: The largest of their errors.
        bath_effect: An estimate of the relative error that they leave in Z and ⟨n↑ n↓⟩.
        weight_left_out: The largest that the Krylov method left out on a site.
        errors: With Monte Carlo, the `Errors` of the fields. Otherwise it is None.
        diagnosis: Whether G and Σ̃ fit in the basis.
        beta: The inverse temperature.
    """

    _shown = "double_occupancy", "converged", "iterations"

    filling: jax.Array
    double_occupancy: jax.Array
    density_matrix: Annotated[jax.Array, "a b"]
    sigma_static: Annotated[jax.Array, "a b"]
    g_l: Annotated[jax.Array, "l a b"]
    sigma_l: Annotated[jax.Array, "l a b"]
    baths: tuple[Bath, ...]
    bath_error: jax.Array
    bath_effect: jax.Array
    weight_left_out: jax.Array
    _misfit: jax.Array
    _mu_from_levels: jax.Array  # from the mean level of the mean field
    _levels: jax.Array | None  # h + Σ_static - μ as [*mesh, a, b]; old files lack it
    order_parameter: jax.Array | None = None
    moments: Annotated[jax.Array, "site 3"] | None = None
    _order: Order | None = None
    _spin: Spin | None = None  # of its impurities, unless the spins are alike
    errors: Errors | None = None
    _band: Semicircle | Table | None = None  # if it has no momenta
    _has_spinors: bool = static(default=False)  # whether the model's h has
    _sites: tuple[BareSite, ...] = ()  # unless the spins may differ; old files lack them

    @property
    def _is_diagonalised(self) -> bool:
        return self._potentials is not None

    @property
    def occupations(self) -> Annotated[jax.Array, "a"]:
        """Of each orbital, with both spins."""
        cells = None if self._spin is None else _cells(self._order, self._spin)
        return host.run(partial(_occupations, cells), self.density_matrix)


def _occupations(cells: int | None, rho: Any) -> Any:
    """`cells` is None unless ρ is between spin orbitals."""
    each = xp.diagonal(xp.atleast_2d(rho)).real
    return each if cells is None else each.reshape(cells, -1, 2)[0].sum(axis=1)


def _cells(order: Order | None, spin: Spin) -> int:
    """Those that the matrices hold."""
    return order.cells if order and spin == SPINOR else 1


def mean_level(fock: Any) -> Any:
    return xp.diagonal(fock, axis1=-2, axis2=-1).real.mean()


def _measured_fields(memory: Any) -> dict[str, Any]:
    """The fields that the results of DMFT and SEET share."""
    return {
        "baths": baths_for_user(memory),
        "bath_error": xp.stack([x.bath.error.max() for x in memory]).max(),
        "bath_effect": xp.stack([x.effect.size for x in memory]).max(),
        "weight_left_out": xp.stack([x.left_out for x in memory]).max(),
        "_misfit": xp.stack([x.misfit for x in memory]).max(),
    }


def dmft_result(
    one_band: StaticFlag,
    has_free_energy: StaticFlag,
    problem: Problem,
    x: Unknowns,
    g: Green,
    outcome: Outcome,
) -> DmftResult:
    is_one_band = one_band.holds
    model, axis, sigma = cast(Local, problem.model), problem.axis, x.sigma
    nu, identity = axis.fermions.frequencies, xp.eye(model.h.shape[-1], dtype=g.mu.dtype)
    z = (1j * nu + g.mu[0])[:, None, None, None] * identity
    hybridisation = z - sigma.fock - sigma.dynamic - inverse(g.iw)
    static = sigma.fock - model.h
    energy = model.expectation(model.h + (static + model.counted_twice(g.rho)) / 2, g.rho)
    energy += dynamic_energy(model, axis, 2 * hybridisation + sigma.dynamic, g.iw)

    pairs = xp.concatenate([site.pairs for site in outcome.memory])
    filling = model.spin.total(model.count_of(g.rho))
    count, miscounted = filling, 0.0
    if model.count is not None:  # or a miscount would bring in the zero of energy
        count = model.spin.total(model.count)
        miscounted = (g.mu[0] + mean_level(model.counted_twice(g.rho)[0])) * (
            filling - count
        )
    spin, cells = model.spin, _cells(model.order, model.spin)

    def potentials() -> Thermodynamics:
        free = grand_potential(problem, sigma, g, outcome.memory) + g.mu[0] * filling
        shifted = model.expectation(model.counted_twice(g.rho), g.rho)
        if is_one_band:  # whose double counting is only the zero of μ
            free += shifted - miscounted
        else:  # E_dc, whose slope the potential is, keeps F stationary
            free += (shifted - model.expectation(model.counted_twice(0 * g.rho), g.rho)) / 2
            free -= g.mu[0] * (filling - count)
        # β(E - F) would magnify the error of the bath, so there is no entropy.
        return Thermodynamics((free - g.mu[0] * count) / cells, free / cells, None)

    def for_user(x: Any) -> Any:
        if spin == COLLINEAR:
            return from_blocks(x)
        return x[..., 0, 0, 0] if is_one_band and spin == DEGENERATE else x[..., 0, :, :]

    return DmftResult(
        **shared_fields(problem, outcome),
        mu=g.mu[0] if model.mu is None else model.mu[0],
        filling=filling / cells,
        double_occupancy=pairs[0] if is_one_band else pairs[: len(pairs) // cells],
        energy=(energy - miscounted) / cells,
        density_matrix=spin.degeneracy * for_user(g.rho),
        g_iw=for_user(g.iw),
        sigma_iw=for_user(sigma.dynamic),
        sigma_static=for_user(static),
        g_l=for_user(problem.fit(g.iw)),
        sigma_l=for_user(problem.fit(sigma.dynamic)),
        _mu_from_levels=g.mu[0] - mean_level(model.fock_matrix(g.rho)),
        _levels=_levels_on_mesh(model, sigma.fock - g.mu[0] * identity),
        _spin=None if spin == DEGENERATE else spin,
        _band=None if isinstance(band := _whole_band(model), Momenta) else band,
        _has_spinors=model.of_model == SPINOR,
        _sites=_bare_sites(model, g) if spin == DEGENERATE else (),
        _potentials=potentials() if has_free_energy.holds else None,
        **({} if model.order is None else _of_magnet(problem, for_user(g.rho))),
        **_measured_fields(outcome.memory),
    )


@potentials_of.register
def _potentials_of(result: DmftResult, given: Any) -> tuple[Thermodynamics, Any]:
    raise ValueError(
        "DMFT has a free energy only with exact diagonalisation. If this result comes from "
        "that through an old file, run DMFT again, with it as the start."
    )


def _bare_sites(model: Local, g: Green) -> tuple[BareSite, ...]:
    h = model.h - model.counted_twice(g.rho) - model.mu_matrix(g.mu)
    return tuple(
        BareSite(members, site.operator(model, h)[0], site.v)
        for members, site in zip(model.members, model.sites, strict=True)
    )


def _whole_band(model: Local) -> Any:
    return model.band.band if isinstance(model.band, Sublattices) else model.band


def _levels_on_mesh(model: Local, local: Any) -> Any:
    local = from_blocks(local) if model.spin == COLLINEAR else local[0]
    if not isinstance(band := _whole_band(model), Momenta):
        return local
    is_for_one_spin = band.hoppings.shape[-1] < len(local)
    levels = local + (with_spin(band.hoppings) if is_for_one_spin else band.hoppings)
    return levels.reshape(*band.mesh, *local.shape)


def _of_magnet(problem: Problem, rho: Any) -> dict[str, Any]:
    model = cast(Local, problem.model)
    order, spin = cast(Order, model.order), model.spin
    frames = (x.orbitals if spin == SPINOR else with_spin(x.orbitals) for x in model.sites)
    moments = xp.concatenate(
        [moments_of(rotated(rho, x), [tuple(range(x.shape[1] // 2))]) for x in frames]
    )
    # Collinear moments are those of one sublattice.
    seen = (
        order
        if spin == SPINOR
        else replace(order, frame="plain", steps=(0,) * len(order.mesh))
    )
    size = seen.size_of(moments, model.field is not None)
    return {
        "order_parameter": resolved(size, problem.settings.tol / model.unit),
        "moments": moments[: len(order.pattern)],
        "_order": order,
    }


@pytree
class SeetResult(Stability):
    """A self-consistent solution, with `converged`, `iterations` and `residuals`.

    Attributes:
        state: The `Result` of the molecule or crystal, with G, Σ, μ and the density matrix.
        double_occupancy: For each set, ⟨n↑ n↓⟩ of its orbitals. With several in a set and
            no exact diagonalisation, they are NaN.
        baths: The `Bath` of each set, with a spin axis in front if the spins may differ.
        bath_error: The largest of their errors.
        bath_effect: An estimate of the relative error that they leave in Σ and ⟨n↑ n↓⟩.
        weight_left_out: The largest that the Krylov method left out in a set.
    """

    _shown = "energy", "converged", "iterations"

    state: molecule.Result | crystal.Result
    double_occupancy: tuple[jax.Array, ...]
    baths: tuple[Bath, ...]
    bath_error: jax.Array
    bath_effect: jax.Array
    weight_left_out: jax.Array
    _misfit: jax.Array

    @property
    def energy(self) -> jax.Array:
        """Galitskii and Migdal's; of a crystal, that of a cell."""
        return self.state.energy


def result_of(
    state_of: Any, problem: Problem, x: Unknowns, g: Green, outcome: Outcome
) -> SeetResult:
    model, report = problem.model, outcome.report
    state = state_of(None, problem, x, g, outcome)
    if model.count is not None:  # or a miscount would bring in the zero of energy
        excess = model.spin.total(g.mu * (model.count_of(g.rho) - model.count))
        parts = replace(state.energy_parts, dynamic=state.energy_parts.dynamic - excess)
        state = replace(state, energy=state.energy - excess, energy_parts=parts)
    return SeetResult(
        report.converged,
        report.iterations,
        report.residuals,
        state=state,
        double_occupancy=tuple(site.pairs for site in outcome.memory),
        **_measured_fields(outcome.memory),
    )
