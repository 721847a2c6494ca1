"""The derivative of a fixed point, without differentiating the iterations.

From x = f(x, p) follows (1 - ∂f/∂x) dx = ∂f/∂p dp. GMRES solves this system, or
its transpose in reverse mode, so memory does not depend on how x was found.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres

from irjax._arrays import differentiable_if
from irjax.solve.convergence import Convergence
from irjax.solve.iteration import Settings
from irjax.solve.real_vector import to_real_vector

KRYLOV_VECTORS = 50

_Operator = Callable[[jax.Array], jax.Array]


def implicit_solution(
    f: Callable[[Any], Any],
    x0: Any,
    solve: Callable[[Any], tuple[Any, Convergence]],
    settings: Settings,
) -> tuple[Any, Convergence]:
    """The solution of x = f(x) that `solve(x0)` finds, with its report.

    Derivatives are NaN unless `report.converged`, or if the linear system fails.
    """
    start, rebuild = to_real_vector(x0)

    def residual(x: jax.Array) -> jax.Array:
        return to_real_vector(f(rebuild(x)))[0] - x

    def solve_vector(_: Any, x: jax.Array) -> tuple[jax.Array, Any]:
        solution, report = solve(rebuild(x))
        # custom_root cannot carry integers or flags through a derivative.
        counts = jnp.stack([report.converged, report.iterations]).astype(x.dtype)
        return to_real_vector(solution)[0], (counts, report.residuals)

    def solve_tangent(operator: _Operator, b: jax.Array) -> jax.Array:
        # Bare GMRES cannot be transposed; as a linear solve, it need not be.
        krylov = partial(_checked_gmres, settings=settings)
        return jnp.asarray(lax.custom_linear_solve(operator, b, krylov, krylov))

    x, aux = lax.custom_root(residual, start, solve_vector, solve_tangent, has_aux=True)
    counts, residuals = lax.stop_gradient(aux)
    report = Convergence(counts[0] > 0, counts[1].astype(int), residuals)
    return rebuild(differentiable_if(report.converged, x)), report


def _checked_gmres(operator: _Operator, b: jax.Array, settings: Settings) -> jax.Array:
    eps = float(jnp.finfo(b.dtype).eps)
    rtol = jnp.clip(settings.tol / 10, 8 * eps, 1e-6).astype(b.dtype)
    # JAX's GMRES takes tiny vectors for zero, and reports success whatever happens.
    size = jnp.abs(b).max()
    unit = b / jnp.where(size > 0, size, 1)
    x, _ = gmres(
        operator,
        unit,
        tol=rtol,
        restart=KRYLOV_VECTORS,
        maxiter=2 + settings.max_iterations // KRYLOV_VECTORS,
        solve_method="incremental",
    )
    error = jnp.linalg.norm(operator(x) - unit)
    # Rounding in the operator may keep the true residual somewhat above the aim.
    solved = error <= jnp.maximum(eps**0.5, 10 * rtol) * jnp.linalg.norm(unit)
    return jnp.where(solved, size * x, jnp.nan)
