"""The eigenvalue with the largest real part, by Arnoldi's method on real vectors."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.numpy.linalg import norm

from irjax._arrays import differentiable_if, matmul
from irjax.solve.convergence import Convergence
from irjax.solve.gmres import KRYLOV_VECTORS, Operator, orthogonalised
from irjax.solve.implicit import implicit_solution
from irjax.solve.iteration import Settings

_SQUARINGS = 40
# Before this, a loose tolerance may pass an eigenvalue that merely dominates the start.
_FEWEST_STEPS = 10


def leading_eigenpair(
    operator: Operator, start: jax.Array, settings: Settings
) -> tuple[jax.Array, jax.Array, Convergence]:
    """λ and v with operator(v) = λv, differentiable in what the operator closes over.

    The residual is |operator(v) - λv| for a unit v, relative to |λ|. It does not fall if
    the leading eigenvalues are a complex pair, or if λ is lost in rounding.
    """
    found, report = _arnoldi(
        lambda v: lax.stop_gradient(operator(v)), lax.stop_gradient(start), settings
    )

    def power_step(v: jax.Array) -> jax.Array:
        image = operator(v)
        return image / matmul(found, image)

    v, report = implicit_solution(power_step, found, lambda v: (v, report), settings)
    eigenvalue = matmul(found, operator(v)) / matmul(found, v)
    return differentiable_if(report.converged, eigenvalue), v, report


def peak_of(v: jax.Array) -> jax.Array:
    """The largest element in size. Of two equal peaks, rounding must not choose the sign."""
    return jnp.where(1.001 * v.max() >= -v.min(), v.max(), v.min())


def explain_eigenvalue(report: Convergence) -> str:
    return (
        f"Not converged: the residual of the eigenvalue is {report.residual:.1e} after "
        f"{report.iterations} iterations. Raise max_iterations if it is still falling. If "
        "not, the leading eigenvalue is complex, or is one of the many near zero."
    )


def _arnoldi(
    operator: Operator, start: jax.Array, settings: Settings
) -> tuple[jax.Array, Convergence]:
    length = min(KRYLOV_VECTORS, len(start))

    def unfinished(steps: jax.Array, residuals: jax.Array) -> jax.Array:
        far = (steps < min(_FEWEST_STEPS, length)) | (residuals[steps - 1] > settings.tol)
        return jnp.asarray(far & (steps < len(residuals)))

    def extend(state: Any) -> Any:
        steps, residuals, k, vectors, hessenberg, _ = state
        w, column = orthogonalised(operator(vectors[k]), vectors, k + 1)
        # Vectors that are not quite orthogonal would give false eigenvalues near zero.
        w, correction = orthogonalised(w, vectors, k + 1)
        column, below = column + correction, norm(w)
        hessenberg = hessenberg.at[:, k].set(column.at[k + 1].set(below))
        weights, residual = _leading_ritz_vector(hessenberg, k + 1)
        w = w / jnp.where(below > 0, below, 1)
        vectors = lax.dynamic_update_index_in_dim(vectors, w, k + 1, 0)
        return (
            steps + 1,
            residuals.at[steps].set(residual),
            k + 1,
            vectors,
            hessenberg,
            weights,
        )

    def restart(state: Any) -> Any:
        steps, residuals, v = state
        vectors = jnp.zeros((length + 1, len(v)), v.dtype).at[0].set(v)
        hessenberg = jnp.zeros((length + 1, length + 1), v.dtype)
        steps, residuals, _, vectors, _, weights = lax.while_loop(
            lambda state: unfinished(*state[:2]) & (state[2] < length),
            extend,
            (steps, residuals, 0, vectors, hessenberg, hessenberg[0]),
        )
        v = matmul(weights, vectors)
        return steps, residuals, v / norm(v)

    residuals = jnp.full(settings.max_iterations, jnp.nan, start.dtype)
    steps, residuals, v = lax.while_loop(
        lambda state: unfinished(*state[:2]),
        restart,
        (jnp.zeros((), int), residuals, start / norm(start)),
    )
    return v, Convergence(residuals[steps - 1] <= settings.tol, steps, residuals)


def _leading_ritz_vector(
    hessenberg: jax.Array, size: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """With its residual. e^{tH} projects on it; `eig` has no rule for accelerators."""
    scale = norm(hessenberg)
    hessenberg = hessenberg / jnp.where(scale == 0, 1, scale)
    identity = jnp.diag(jnp.arange(len(hessenberg)) < size).astype(hessenberg.dtype)
    h, exponential = matmul(identity, hessenberg), identity
    for order in (4, 3, 2, 1):
        exponential = identity + matmul(h, exponential) / (2 * order)

    def square(_: Any, matrix: jax.Array) -> jax.Array:
        return matmul(matrix, matrix) / jnp.abs(matrix).max() ** 2

    projector = lax.fori_loop(0, _SQUARINGS, square, exponential)
    y = projector[:, jnp.argmax(norm(projector, axis=0))]
    y = y / jnp.copysign(norm(y), y[0])
    image = matmul(hessenberg, y)
    value, rounding = matmul(y, image), 16 * jnp.finfo(y.dtype).eps
    outside = jnp.abs(image[size])
    inside = jnp.maximum(norm(matmul(identity, image) - value * y) - rounding, 0)
    # Beside the size of the operator, any of a cluster of small eigenvalues would pass.
    residual = jnp.where(
        jnp.abs(value) < 10 * rounding, 1, (outside + inside) / jnp.abs(value)
    )
    return y, jnp.where(scale == 0, 0, residual)
