"""The fixed-point solver, for any map."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from irjax._arrays import is_traced
from irjax.solve.convergence import Convergence, explain_failure
from irjax.solve.implicit import implicit_solution
from irjax.solve.iteration import Log, Settings, iterate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedPointResult(Convergence):
    """The fixed point `value`, with `converged`, `iterations` and `residuals`."""

    value: Any


def fixed_point(
    f: Callable[[Any], Any],
    x0: Any,
    *,
    tol: float | None = None,
    max_iterations: int = 200,
    mixing: float = 1.0,
    history: int = 8,
    callback: Callable[[int, float], None] | None = None,
) -> FixedPointResult:
    """Solve x = f(x) by Anderson mixing.

    The solution is differentiated implicitly, in whatever `f` closes over.

    Args:
        f: Maps a pytree of real or complex arrays to one of the same shapes.
        x0: The starting point.
        tol: Stop when no real or imaginary part of f(x) - x exceeds this. It is
            absolute; the default is 1e-10, or 1e-5 in single precision.
        max_iterations: The most evaluations of `f`.
        mixing: The fraction of f(x) - x added in each step. Lower it for stiff maps.
        history: How many earlier steps are mixed in; 0 gives linear mixing.
        callback: Called on the host with (iteration, residual) as the loop runs.
    """
    x0 = _matching_start(f, x0)
    dtype = jnp.finfo(jnp.result_type(*jax.tree.leaves(x0))).dtype
    if tol is None:
        tol = 1e-10 if dtype == jnp.float64 else 1e-5
    settings = Settings.checked(tol, mixing, history, max_iterations, callback)

    def solve(x: Any) -> tuple[Any, Convergence]:
        log = Log.start(settings, dtype)
        x, _, log = iterate(lambda x: (f(x), ()), x, (), log, settings)
        return x, Convergence(log.residual <= settings.tol, *log)

    value, report = implicit_solution(f, x0, solve, max_iterations)
    if not is_traced(report) and not report.converged:
        warnings.warn(explain_failure(report), RuntimeWarning, stacklevel=2)
    return FixedPointResult(report.converged, report.iterations, report.residuals, value)


def _matching_start(f: Callable[[Any], Any], x0: Any) -> Any:
    """x0 in the dtypes that f returns, so that a real guess may start a complex map."""
    x0 = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, 1.0)), x0)
    image = jax.eval_shape(f, x0)
    given, returned = (jax.tree.map(jnp.shape, tree) for tree in (x0, image))
    if given != returned or not sum(x.size for x in jax.tree.leaves(x0)):
        raise ValueError(
            f"f must return arrays like those it takes, and there must be some, but "
            f"it maps shapes {given} to {returned}. Make x0 match what f returns."
        )
    return jax.tree.map(lambda x, y: x.astype(jnp.result_type(x, y.dtype)), x0, image)
