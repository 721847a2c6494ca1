"""The loop x → f(x), with mixing. It is never differentiated."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import Scalar
from irjax._checks import positive_scalar, whole_number
from irjax.solve.anderson import Anderson
from irjax.solve.real_vector import to_real_vector

Callback = Callable[[SimpleNamespace], object]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """The keywords that every solver takes; see `fixed_point`."""

    tol: Scalar
    mixing: Scalar
    mixing_depth: int = field(metadata={"static": True})
    max_iterations: int = field(metadata={"static": True})
    callback: Callback | None = field(metadata={"static": True})

    @staticmethod
    def checked(
        tol: Scalar,
        mixing: Scalar,
        mixing_depth: int,
        max_iterations: int,
        callback: Callback | None,
    ) -> "Settings":
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function or None, got {callback!r}.")
        return Settings(
            positive_scalar(tol, "tol"),
            positive_scalar(mixing, "mixing"),
            whole_number(mixing_depth, "mixing_depth", minimum=0),
            whole_number(max_iterations, "max_iterations"),
            callback,
        )


class Log(NamedTuple):
    """The length of `residuals` is the budget, which several runs may share."""

    iterations: jax.Array
    residuals: jax.Array

    @staticmethod
    def start(settings: Settings, dtype: Any) -> "Log":
        return Log(jnp.zeros((), int), jnp.full(settings.max_iterations, jnp.nan, dtype))

    @property
    def residual(self) -> jax.Array:
        return self.residuals[self.iterations - 1]

    @property
    def has_room(self) -> jax.Array:
        return self.iterations < len(self.residuals)


def iterate(
    f: Callable[[Any], tuple[Any, Any]],
    x0: Any,
    aux0: Any,
    log: Log,
    settings: Settings,
) -> tuple[Any, Any, Log]:
    """Iterate until max|f(x) - x| ≤ tol, the budget is spent, or f(x) is not finite.

    f returns (f(x), aux), where aux is a dict shaped like `aux0`. The callback sees its
    entries, except those that start with an underscore. The result is the last x at
    which f was evaluated, its aux, and the log.
    """
    start, rebuild = to_real_vector(x0)

    def report(iteration: Any, shown: dict[str, Any]) -> None:
        assert settings.callback is not None
        numbers = {name: float(value) for name, value in shown.items()}
        settings.callback(SimpleNamespace(iteration=int(iteration), **numbers))

    def unfinished(state: Any) -> jax.Array:
        *_, log, residual = state
        return jnp.asarray(log.has_room & (residual > settings.tol))

    def advance(state: Any) -> Any:
        _, x, _, anderson, log, _ = state
        image, aux = f(rebuild(x))
        difference = to_real_vector(image)[0] - x
        finite = jnp.isfinite(difference).all()
        residual = jnp.where(finite, jnp.abs(difference).max(), jnp.nan)
        log = Log(log.iterations + 1, log.residuals.at[log.iterations].set(residual))
        if settings.callback is not None:
            shown = {name: value for name, value in aux.items() if name[0] != "_"}
            jax.debug.callback(report, log.iterations, {"residual": residual, **shown})
        proposal, anderson = anderson.mix(x, difference, settings.mixing)
        return x, proposal, aux, anderson, log, residual

    anderson = Anderson.start(start, settings.mixing_depth)
    state = start, start, aux0, anderson, log, jnp.array(jnp.inf, start.dtype)
    x, _, aux, _, log, _ = lax.while_loop(unfinished, advance, state)
    return rebuild(x), aux, log
