"""Second-order perturbation theory, from the free Green's function."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from irjax._arrays import is_traced, nan_unless
from irjax.fitting.diagnosis import Diagnosis
from irjax.lattice.approximation import bubble, dressed
from irjax.lattice.checks import checked_grid, require_room
from irjax.lattice.dyson import dyson, free_start
from irjax.lattice.gf2 import GF2
from irjax.lattice.grid import Grid
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.loop import Problem
from irjax.lattice.outcome import WINDOW_ADVICE, diagnose_columns, diagnosis_of, result_of
from irjax.lattice.result import Result
from irjax.sampling.basis_set import FiniteTempBasisSet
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
    sigma, fits, diagnosis = _second_order(model, grid)
    if not is_traced(fits) and not fits:
        raise ValueError(f"{diagnosis._described('wmax')} {WINDOW_ADVICE}")
    return jnp.asarray(sigma)


def second_order_result(
    model: Hubbard, bases: FiniteTempBasisSet, *, device_mesh: Mesh | None = None
) -> Result:
    """The Σ of `second_order`, with the free G, χ₀ and μ from which it is built.

    These give no energy, which is NaN.
    """
    sigma = second_order(model, bases, device_mesh=device_mesh)
    return _result(model, checked_grid("second_order", model, bases, device_mesh), sigma)


@jax.jit
def _second_order(model: Hubbard, grid: Grid) -> tuple[jax.Array, jax.Array, Diagnosis]:
    model = grid.devices.split(model, None)
    g_rt = grid.fermion_to_rt(dyson(model, grid, free_start(model, grid)))

    # The functions on one site have the poles of every k, and cost nothing.
    tau, g = grid.axis.tau, jax.lax.stop_gradient(grid.on_site(g_rt))[:, None]
    diagnosis = diagnose_columns(grid, tau.fit(g), tau.fit(g * g * g[::-1]), 1.0)
    u = nan_unless(diagnosis._has_decayed, model.u)

    sigma = dressed(grid, u**2 * bubble(g_rt), g_rt)
    return grid.devices.split(sigma, 1), diagnosis._has_decayed, diagnosis


@jax.jit
def _result(model: Hubbard, grid: Grid, sigma: jax.Array) -> Result:
    problem = Problem(GF2._replace(name=NAME), model, grid, Settings(0.0, 1.0, 0, 1, None))
    outcome = Convergence(jnp.isfinite(sigma).all(), jnp.array(1), jnp.zeros(1))
    result = result_of(problem, free_start(model, grid), outcome)
    diagnosis = diagnosis_of(model, grid, result.g_iw, sigma)
    return replace(
        result,
        sigma_iw=sigma,
        energy=jnp.full_like(result.energy, jnp.nan),
        diagnosis=diagnosis,
    )
