"""Second-order perturbation theory, from the free Green's function."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from irjax._arrays import is_traced, nan_unless
from irjax._devices import Devices
from irjax.engine.dyson import free_mu, green_at
from irjax.engine.outcome import WINDOW_ADVICE, Outcome, diagnose_columns, diagnosis_of
from irjax.engine.problem import Green, Problem, Unknowns
from irjax.fitting.diagnosis import Diagnosis, has_decayed, in_basis, window_fault
from irjax.lattice.approximation import bubble, dressed
from irjax.lattice.band import parts_of, problem_of
from irjax.lattice.checks import checked_grid, require_room
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.outcome import result_of
from irjax.lattice.result import Result
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.sampling.half_axis import HalfAxis, half_axis
from irjax.solve.convergence import Convergence
from irjax.solve.iteration import Settings

NAME = "second-order"
_COPIES = 3


def second_order(
    model: Hubbard, bases: FiniteTempBasisSet, *, device_mesh: Mesh | None = None
) -> jax.Array:
    """Σ(r, τ) = U² G₀(r, τ)² G₀(-r, β - τ), as Σ(k, iν) in [frequency, *mesh].

    The frequencies are the positive ones of `bases.wn_f`. A fixed filling is that of G₀.
    If Σ does not fit in the bases, that is an error, or under tracing NaN.
    """
    grid = checked_grid("second_order", model, bases, device_mesh)
    require_room(grid, _COPIES, "second order")
    sigma, fits, diagnosis = _second_order(model, grid.axis)
    if not is_traced(fits) and not fits:
        raise ValueError(f"{window_fault(diagnosis) or diagnosis} {WINDOW_ADVICE}")
    return jnp.asarray(sigma)


def second_order_result(
    model: Hubbard, bases: FiniteTempBasisSet, *, device_mesh: Mesh | None = None
) -> Result:
    """The Σ of `second_order`, with the free G, χ₀ and μ from which it is built.

    These give no energy, which is NaN.
    """
    sigma = second_order(model, bases, device_mesh=device_mesh)
    axis = half_axis(bases.basis_f, Devices.of(device_mesh))
    return in_basis(_result(model, axis, sigma), bases.basis_f)


def _free(model: Hubbard, axis: HalfAxis) -> tuple[Problem, Unknowns, Green]:
    settings = Settings(0.0, 1.0, 0, 1, None)
    problem = problem_of(axis.devices.split(model, None), axis, settings, symmetric=False)
    band, x = problem.model, problem.blank()
    mu = band.mu if band.count is None else free_mu(problem, band.h, band.count)
    assert mu is not None
    return problem, x, green_at(problem, x.sigma, mu)


@jax.jit
def _second_order(model: Hubbard, axis: HalfAxis) -> tuple[jax.Array, jax.Array, Diagnosis]:
    problem, _, free = _free(model, axis)
    band, grid = parts_of(problem)
    g_rt = grid.fermion_to_rt(band.as_scalars(free.iw))

    # The functions on one site have the poles of every k, and cost nothing.
    g = jax.lax.stop_gradient(grid.on_site(g_rt))[:, None]
    g_l, sigma_l = (
        axis.fermions.fit(axis.fermions.to_frequencies(x)) for x in (g, g * g * g[::-1])
    )
    diagnosis = diagnose_columns(axis, g_l, sigma_l, 0.1)
    fits = has_decayed(diagnosis)

    sigma = dressed(grid, nan_unless(fits, model.u) ** 2 * bubble(g_rt), g_rt)
    return axis.devices.split(sigma, 1), fits, diagnosis


@jax.jit
def _result(model: Hubbard, axis: HalfAxis, sigma: jax.Array) -> Result:
    problem, x, free = _free(model, axis)
    diagnosis = diagnosis_of(problem, free.iw, parts_of(problem)[0].as_matrices(sigma))
    report = Convergence(jnp.isfinite(sigma).all(), jnp.array(1), jnp.zeros(1))
    outcome = Outcome(report, diagnosis, jnp.zeros(()), jnp.array(True), jnp.array(False))
    result = result_of(None, problem, x, free, outcome)
    return replace(
        result, sigma_iw=sigma, energy=jnp.full_like(result.energy, jnp.nan), method=NAME
    )
