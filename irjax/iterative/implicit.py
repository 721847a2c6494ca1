"""The derivative of a solution, from nothing but that solution and its equation.

From F(x, p) = 0 follows ∂F/∂x dx = -∂F/∂p dp. This system is solved, or in reverse mode its
transpose, so neither the time nor the memory depends on how x was found. Every fixed point,
root, minimum and eigenvector of irjax is differentiated here.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.numpy.linalg import norm
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial

from irjax._arrays import Scalar, matmul
from irjax._derivatives import (
    change_of,
    differentiable_if,
    moving_part,
    values_of,
    with_derivative,
)
from irjax.iterative.convergence import Convergence
from irjax.iterative.iteration import Settings, iterate
from irjax.iterative.program import Program
from irjax.iterative.real_vector import to_real_vector
from irjax.linalg import host
from irjax.linalg.products import orthogonalised
from irjax.linalg.stacks import inverse

KRYLOV_VECTORS = 50
# The relative error of a sketch, and the least by which a correction is trusted to shrink.
_SKETCH_ERROR, _BEST_GAIN = 1e-7, 1e-4
Operator = Callable[[jax.Array], jax.Array]
T = TypeVar("T")


def gmres(
    operator: Operator,
    b: jax.Array,
    rtol: Scalar,
    max_cycles: int,
    sketch: Operator | None = None,
) -> jax.Array:
    """x with |operator(x) - b| ≤ rtol |b|, or nearly so; else NaN.

    A `sketch` of the operator is tried first: see `_refined`.

    JAX's own reports success whatever happens, compiles the operator several times, and
    applies it even if the right-hand side is zero.
    """
    size = jnp.abs(b).max()
    b = b / jnp.where(size > 0, size, 1)
    aim = rtol * norm(b)

    def unfinished(state: Any) -> jax.Array:
        cycles, _, residual, error_before = state
        error = norm(residual)
        return jnp.asarray((cycles < max_cycles) & (error > aim) & (error < error_before))

    def restart(state: Any) -> Any:
        cycles, x, residual, _ = state
        x = x + _cycle(operator, residual, aim)[0]
        return cycles + 1, x, b - operator(x), norm(residual)

    x, left = jnp.zeros_like(b), b
    if sketch is not None:
        refined, done = _refined(operator, sketch, b, aim)
        x, left = jnp.where(done, refined, 0), jnp.where(done, 0, b)
    start = 0, x, left, jnp.array(jnp.inf, b.dtype)
    _, x, residual, _ = lax.while_loop(unfinished, restart, start)
    # Rounding in the operator may keep the true residual somewhat above the aim.
    solved = norm(residual) <= jnp.maximum(jnp.finfo(b.dtype).eps ** 0.5 * norm(b), 10 * aim)
    return jnp.where(solved, size * x, jnp.nan)


def _refined(
    operator: Operator, sketch: Operator, b: jax.Array, aim: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Solve with the sketch, correct that for the true residual, and say if this worked.

    Both are J - 1, but the sketch's J acts only on smooth functions. The rest of a residual
    has no weight in a derivative, and passes through. So the error is judged by the part of
    a correction that does not.
    """

    def correct(state: Any) -> Any:
        rounds, x, before, _ = state
        residual = lax.cond(rounds > 0, lambda: b - operator(x), lambda: b)
        goal = jnp.maximum(aim, jnp.where(rounds > 0, 0, _SKETCH_ERROR) * norm(b))
        step, reached = _cycle(sketch, residual, goal)
        change = jnp.where(reached, norm(step + residual), jnp.nan)
        return rounds + 1, x + step, change, before

    def is_done(rounds: jax.Array, change: jax.Array, before: jax.Array) -> jax.Array:
        return (rounds > 1) & (change * jnp.maximum(change / before, _BEST_GAIN) <= aim)

    def unfinished(state: Any) -> jax.Array:
        rounds, _, change, before = state
        gaining = (rounds == 0) | (change < before / 3)
        return jnp.asarray((aim > 0) & gaining & ~is_done(rounds, change, before))

    worst = jnp.array(jnp.inf, b.dtype)
    rounds, x, *changes = lax.while_loop(unfinished, correct, (0, 0 * b, worst, worst))
    return x, is_done(jnp.asarray(rounds), *changes)


def _cycle(operator: Operator, b: jax.Array, aim: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best x in the Krylov space, and if it meets the aim. H is kept as qᵀr."""
    length = min(KRYLOV_VECTORS, len(b))
    size = norm(b)

    def unfinished(state: Any) -> jax.Array:
        k, _, q, _ = state
        return jnp.asarray((k < length) & (size * jnp.abs(q[k, 0]) > aim))

    def extend(state: Any) -> Any:
        k, vectors, q, r = state
        w, column = orthogonalised(operator(vectors[k]), vectors, k + 1)
        column, below = matmul(q, column), norm(w)
        diagonal = jnp.hypot(column[k], below)
        cos, sin = column[k] / diagonal, below / diagonal
        upper, lower = cos * q[k] + sin * q[k + 1], cos * q[k + 1] - sin * q[k]
        return (
            k + 1,
            vectors.at[k + 1].set(w / jnp.where(below > 0, below, 1)),
            q.at[k].set(upper).at[k + 1].set(lower),
            r.at[:, k].set(column.at[k].set(diagonal)[:length]),
        )

    vectors = jnp.zeros((length + 1, len(b)), b.dtype).at[0].set(b / size)
    start = 0, vectors, jnp.eye(length + 1, dtype=b.dtype), jnp.eye(length, dtype=b.dtype)
    k, vectors, q, r = lax.while_loop(unfinished, extend, start)
    weights = solve_triangular(r, jnp.where(jnp.arange(length) < k, size * q[:-1, 0], 0))
    return matmul(jnp.append(weights, 0), vectors), size * jnp.abs(q[k, 0]) <= aim


def implicit_solution(
    f: Callable[[T], T],
    x: T,
    converged: jax.Array,
    settings: Settings,
    sketch: Callable[[T], T] | None = None,
) -> T:
    """x, which is known to solve x = f(x), with its derivatives in what f closes over.

    They are NaN unless `converged`, or if the linear system fails. A `sketch` is a cheaper f
    with nearly the same slope.
    """
    if host.is_active():  # where nothing is differentiated
        return x
    vector, rebuild = to_real_vector(values_of(x))

    def residual(f: Callable[[T], T], vector: jax.Array) -> jax.Array:
        return to_real_vector(f(rebuild(vector)))[0] - vector

    rough = sketch and values_of(Program.of(partial(residual, sketch), vector))
    cycles = 2 + settings.max_iterations // KRYLOV_VECTORS
    solver = Partial(partial(_by_gmres, cycles), settings.tol, rough)
    vector = _root(Program.of(partial(residual, f), vector), vector, solver)
    solution: T = rebuild(differentiable_if(converged, vector))
    return solution


def iterated(
    f: Callable[[T], T], start: T, settings: Settings, known: Any = None
) -> tuple[T, Convergence]:
    """`iterate`, with the derivatives of the solution, which may be `known` already."""
    if host.is_active():
        return iterate(f, start, settings)
    program = Program.of(f, start)
    x, report = known or iterate(*values_of((program, start, settings)))
    return implicit_solution(program, x, report.converged, settings), report


def root_at_zero(
    equations: Callable[[jax.Array], jax.Array], zero: jax.Array, compliance: Any = None
) -> jax.Array:
    """A short vector of zeros, at which the equations are known to hold.

    If their Jacobian is known to be diagonal there, `compliance` is its inverse.
    """
    if host.is_active():
        return zero
    solver = (
        Partial(_by_inverse) if compliance is None else Partial(_by_diagonal, compliance)
    )
    return _root(Program.of(equations, zero), zero, solver)


def _scalar_root(f: Callable[..., jax.Array], x: jax.Array, *inputs: Any) -> jax.Array:
    """x, at which f(x, *inputs) is known to vanish, for an f that is a costly solver itself.

    One reverse pass gives all its slopes. It must close over nothing traced.
    """

    def change_of_root(x: jax.Array, inputs: Any, changes: Any) -> jax.Array:
        of_moving, values, moving = moving_part(f, (x, *inputs), (x, *changes))
        slope, *forces = jax.tree.leaves(jax.grad(of_moving)(values))
        terms = zip(forces, jax.tree.leaves(moving)[1:], strict=True)
        return jnp.asarray(sum(jnp.sum(-force / slope * dp).real for force, dp in terms))

    return with_derivative(change_of_root, x, *inputs)


def following_root(
    at: Callable[..., T],
    excess: Callable[[T], jax.Array],
    x: jax.Array,
    is_root: jax.Array,
    value: T,
    *inputs: Any,
) -> tuple[jax.Array, T]:
    """x and `value` = at(x, *inputs), as x moves with the inputs to keep the excess zero."""
    x = differentiable_if(is_root, _scalar_root(lambda *y: excess(at(*y)), x, *inputs))
    return x, with_derivative(lambda _, *y: change_of(at, *y), value, x, *inputs)


def _root(equations: Program, x: jax.Array, solver: Partial) -> jax.Array:
    return with_derivative(_change_of_root, x, equations, solver)


def _change_of_root(x: jax.Array, inputs: Any, changes: Any) -> Any:
    equations, solver = inputs
    if not jax.tree.leaves(changes[0]):
        return None
    force = change_of(lambda equations: equations(x), (equations,), changes[:1])
    return solver(jax.linearize(equations, x)[1], -force, x)


def _by_gmres(
    cycles: int,
    tol: Any,
    sketch: Program | None,
    slope: Operator,
    b: jax.Array,
    x: jax.Array,
) -> jax.Array:
    rtol = jnp.clip(tol / 10, 8 * jnp.finfo(b.dtype).eps, 1e-6).astype(b.dtype)
    solve = transposed = partial(gmres, rtol=rtol, max_cycles=cycles)
    if sketch is not None:
        _, rough = jax.linearize(sketch, values_of(x))
        solve = partial(solve, sketch=rough)
        transposed = partial(solve, sketch=lambda y: jax.linear_transpose(rough, y)(y)[0])
    # Bare GMRES cannot be transposed or differentiated. As a linear solve, it need not be.
    return jnp.asarray(lax.custom_linear_solve(slope, b, solve, transposed))


def _by_inverse(slope: Operator, b: jax.Array, x: jax.Array) -> jax.Array:
    return matmul(inverse(jax.jacfwd(slope)(jnp.zeros_like(x))), b)


def _by_diagonal(compliance: jax.Array, slope: Operator, b: jax.Array, _: Any) -> jax.Array:
    def solve(_: Operator, b: jax.Array) -> jax.Array:
        return compliance * b

    return jnp.asarray(lax.custom_linear_solve(slope, b, solve, symmetric=True))
