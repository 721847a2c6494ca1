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

from irjax._arrays import differentiable_if
from irjax.linalg import host
from irjax.solve.convergence import Convergence
from irjax.solve.gmres import KRYLOV_VECTORS, Operator, gmres
from irjax.solve.iteration import Settings
from irjax.solve.real_vector import to_real_vector


def implicit_solution(
    f: Callable[[Any], Any],
    x0: Any,
    solve: Callable[[Any], tuple[Any, Convergence]],
    settings: Settings,
    sketch: Callable[[Any], Any] | None = None,
) -> tuple[Any, Convergence]:
    """The solution of x = f(x) that `solve(x0)` finds, with its report.

    Derivatives are NaN unless `report.converged`, or if the linear system fails. A
    `sketch` is a cheaper f with nearly the same slope. It needs x0 to be the solution.
    """
    if host.is_active():  # where nothing is differentiated
        return solve(x0)
    start, rebuild = to_real_vector(x0)

    def residual(x: jax.Array, f: Any = f) -> jax.Array:
        return to_real_vector(f(rebuild(x)))[0] - x

    def solve_vector(_: Any, x: jax.Array) -> tuple[jax.Array, Any]:
        solution, report = solve(rebuild(x))
        # custom_root cannot carry integers or flags through a derivative.
        counts = jnp.stack([report.converged, report.iterations]).astype(x.dtype)
        return to_real_vector(solution)[0], (counts, report.residuals)

    def solve_tangent(operator: Operator, b: jax.Array) -> jax.Array:
        # Bare GMRES cannot be transposed; as a linear solve, it need not be.
        rtol = jnp.clip(settings.tol / 10, 8 * jnp.finfo(b.dtype).eps, 1e-6).astype(b.dtype)
        cycles = 2 + settings.max_iterations // KRYLOV_VECTORS
        krylov = partial(gmres, rtol=rtol, max_cycles=cycles)
        if sketch is None:
            return jnp.asarray(lax.custom_linear_solve(operator, b, krylov, krylov))
        _, slope = jax.linearize(partial(residual, f=sketch), lax.stop_gradient(start))
        slopes = slope, lambda y: jax.linear_transpose(slope, y)(y)[0]
        solvers = (partial(krylov, sketch=x) for x in slopes)
        return jnp.asarray(lax.custom_linear_solve(operator, b, *solvers))

    x, aux = lax.custom_root(residual, start, solve_vector, solve_tangent, has_aux=True)
    counts, residuals = lax.stop_gradient(aux)
    report = Convergence(counts[0] > 0, counts[1].astype(int), residuals)
    return rebuild(differentiable_if(report.converged, x)), report
