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

from irjax._arrays import nan_unless
from irjax.solve.convergence import Convergence
from irjax.solve.real_vector import to_real_vector

KRYLOV_VECTORS = 50

_Operator = Callable[[jax.Array], jax.Array]


def implicit_solution(
    f: Callable[[Any], Any],
    x0: Any,
    solve: Callable[[Any], tuple[Any, Convergence]],
    max_iterations: int,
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
        krylov = partial(_checked_gmres, restarts=2 + max_iterations // KRYLOV_VECTORS)
        return jnp.asarray(lax.custom_linear_solve(operator, b, krylov, krylov))

    x, aux = lax.custom_root(residual, start, solve_vector, solve_tangent, has_aux=True)
    counts, residuals = lax.stop_gradient(aux)
    report = Convergence(counts[0] > 0, counts[1].astype(int), residuals)
    return rebuild(_differentiable_if(report.converged, x)), report


def _checked_gmres(operator: _Operator, b: jax.Array, restarts: int) -> jax.Array:
    eps = float(jnp.finfo(b.dtype).eps)
    # JAX's GMRES takes tiny vectors for zero, and reports success whatever happens.
    size = jnp.abs(b).max()
    unit = b / jnp.where(size > 0, size, 1)
    x, _ = gmres(
        operator,
        unit,
        tol=eps ** (2 / 3),
        restart=KRYLOV_VECTORS,
        maxiter=restarts,
        solve_method="incremental",
    )
    error = jnp.linalg.norm(operator(x) - unit)
    return jnp.where(error <= eps**0.5 * jnp.linalg.norm(unit), size * x, jnp.nan)


@jax.custom_jvp
def _differentiable_if(converged: jax.Array, x: jax.Array) -> jax.Array:
    return x


@_differentiable_if.defjvp
def _differentiable_if_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    converged, x = primals
    return _differentiable_if(converged, x), nan_unless(converged, tangents[1])
