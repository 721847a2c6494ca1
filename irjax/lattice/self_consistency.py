"""A lattice's way into the engine."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.lax import FftType
from jax.sharding import Mesh
from jax.tree_util import Partial

from irjax._memory import checked_if_differentiated
from irjax.engine import driver, own_theory
from irjax.engine.checkpoint import Checkpoint
from irjax.engine.problem import Problem
from irjax.fitting.diagnosis import in_basis
from irjax.lattice.approximation import Approximation
from irjax.lattice.band import default_tol, parts_of, problem_of
from irjax.lattice.checks import checked_grid, require_room, require_usable_start
from irjax.lattice.grid import inverted
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.outcome import result_of
from irjax.lattice.result import Result
from irjax.lattice.start import first_unknowns
from irjax.linalg.fft import fft
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.solve.gmres import KRYLOV_VECTORS
from irjax.solve.iteration import Callback, Settings

# Arrays the size of G, beside the history of the mixing or the Krylov space.
_COPIES, _COPIES_IN_DERIVATIVE = 13, 28


def solve(
    model: Hubbard,
    bases: FiniteTempBasisSet,
    self_energy: own_theory.Function,
    *,
    start: Result | None = None,
    tol: float | None = None,
    max_iterations: int = 200,
    mixing: float = 0.7,
    mixing_depth: int = 8,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device_mesh: Mesh | None = None,
) -> Result:
    """Solve Ĝ = 1/(iν + μ - ε - Σ_x - Σ̃) with your own Σ̃[G]. Hartree-Fock is added.

    The result is also differentiable in whatever `self_energy` closes over. The keywords are
    those of `flex`.

    Args:
        self_energy: From G(r, τ) = (1/N) Σ_k e^{ik·r} G(k, τ) of one spin to Σ̃(r, τ), both
            as [τ, *mesh] at the times of `bases.smpl_tau_f`. G is complex, and like Σ̃
            obeys X(-r, τ) = X(r, τ)*. So G(-r, β - τ) is `g[::-1].conj()`.
    """
    options = tol, max_iterations, mixing, mixing_depth, callback, checkpoint, device_mesh
    return solve_with(self_energy, model, bases, start, *options)


def solve_with(
    method: Approximation | own_theory.Function,
    model: Hubbard,
    bases: FiniteTempBasisSet,
    start: Result | None,
    tol: Any,
    max_iterations: int,
    mixing: float,
    mixing_depth: int,
    callback: Callback | None,
    checkpoint: str | os.PathLike[str] | None,
    device_mesh: Any,
) -> Result:
    built_in = method if isinstance(method, Approximation) else None
    name = own_theory.NAME if built_in is None else built_in.name
    grid = checked_grid(name, model, bases, device_mesh)
    if start is not None:
        require_usable_start(start, bases, grid)
    tol = default_tol(model) if tol is None else tol
    settings = Settings.checked(tol, mixing, mixing_depth, max_iterations, callback)
    purpose = "a user's theory" if built_in is None else name.upper()
    history = 2 * settings.mixing_depth
    require_room(grid, _COPIES + history, purpose)

    # A user's Σ̃ may have less symmetry than the model.
    problem = problem_of(model, grid.axis, settings, symmetric=built_in is not None)
    theory = built_in or own_theory.theory_of(method, _CONVENTION, problem, start)
    first = Partial(first_unknowns, built_in, in_basis(start, None))
    job = driver.Job(problem, first, Partial(result_of, built_in))
    file = (
        None if checkpoint is None else partial(_checkpoint, checkpoint, name, model, bases)
    )
    result: Result = driver.solve(job, (theory,), bases, file)

    copies = _COPIES_IN_DERIVATIVE + max(history, KRYLOV_VECTORS)
    check = partial(require_room, grid, copies, f"a derivative of {purpose}")
    return replace(result, filling=checked_if_differentiated(check, result.filling))


def _green_for_user(problem: Problem, g_iw: jax.Array) -> jax.Array:
    g = parts_of(problem)[0].as_scalars(problem.to_times(g_iw))
    return _transformed(problem, g + 0j, FftType.IFFT)


def _self_energy_from_user(problem: Problem, sigma: jax.Array) -> jax.Array:
    sigma = _transformed(problem, sigma, FftType.FFT).real
    return problem.to_frequencies(parts_of(problem)[0].as_matrices(sigma))


def _transformed(problem: Problem, x: jax.Array, kind: FftType) -> jax.Array:
    return problem.devices.along_split_axis(lambda _, x: fft(x, kind, x.shape[1:]), None, x)


_CONVENTION = own_theory.Convention(
    "[τ, *mesh]",
    "Σ̃(-r) = Σ̃(r)*",
    jax.jit(_green_for_user),
    lambda sigma: inverted(sigma, 1).conj(),
    _self_energy_from_user,
)


def _checkpoint(
    path: Any, method: str, model: Hubbard, bases: FiniteTempBasisSet
) -> Checkpoint:
    run = {"method": method, "mesh": model.mesh}
    run |= {name: getattr(model, name) for name in ("u", "mu", "filling")}
    v = np.zeros(model.mesh) if model.v is None else np.asarray(model.v)
    fingerprint = {"dispersion": np.asarray(model.dispersion), "v": v}
    return Checkpoint.of(path, "lattice", bases, run, fingerprint)
