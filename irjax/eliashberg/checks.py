"""The checks that come before any calculation, and the warnings that follow it."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from irjax._arrays import is_single_precision, is_traced, real_dtype
from irjax._checks import positive_scalar
from irjax._memory import require_memory
from irjax.eliashberg.model import Model
from irjax.eliashberg.results import Result
from irjax.eliashberg.spectrum import ONLY_ATTRACTION
from irjax.eliashberg.units import inverse
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.sampling.half_axis import HalfAxis, half_axis
from irjax.solve.convergence import explain_failure
from irjax.solve.iteration import Callback, Settings

WINDOW_ADVICE = "model.choose_bases gives enough for its temperature and any higher one."
# Arrays the size of Z, beside the history of the mixing and the Krylov space.
_COPIES = 16


def checked_axis(model: Any, bases: Any, temperature: Any = None) -> HalfAxis:
    if not isinstance(model, Model):
        raise TypeError(
            "model must be an Isotropic, FullBandwidth, Anisotropic or Periodic, got "
            f"{type(model).__name__}. For a spectrum, use Isotropic."
        )
    if not isinstance(bases, FiniteTempBasisSet):
        raise TypeError(
            f"bases must be a FiniteTempBasisSet, got {type(bases).__name__}. Make one with "
            "model.choose_bases(temperature=...)."
        )
    if model._is_batch:
        raise ValueError("This is a batch of models. Solve them with jax.vmap.")
    if temperature is not None:
        bases = bases.rescale(inverse(positive_scalar(temperature, "temperature")))
    return half_axis(bases.basis_f)


def checked_settings(
    tol: float | None,
    max_iterations: int,
    mixing: float = 1.0,
    mixing_depth: int = 0,
    callback: Callback | None = None,
) -> Settings:
    if tol is None:
        tol = 1e-5 if is_single_precision() else 1e-10
    return Settings.checked(tol, mixing, mixing_depth, max_iterations, callback)


def require_room(model: Model, axis: HalfAxis, copies: int, purpose: str) -> None:
    states = math.prod(model._shape)
    numbers = len(axis.wn._points) * ((_COPIES + copies) * states + model._kernel_size)
    require_memory(
        numbers * real_dtype().itemsize,
        f"{max(states, *model._gap_shape, 1)} states",
        f"for {purpose}",
        "Use fewer states, bases with a larger eps, or a kernel that is an array.",
    )


def warn_unless_converged(outcome: Any, explanation: Callable[[], str]) -> None:
    if not is_traced(outcome.converged) and not outcome.converged:
        warnings.warn(explanation(), RuntimeWarning, stacklevel=3)


def explain_state(state: Result, tol: Any) -> str:
    diagnosis, misfit = state.diagnosis, ""
    if diagnosis.tail > diagnosis.limit:
        misfit = f"{diagnosis._described('wmax')} {WINDOW_ADVICE}"
    if not state.residual <= tol:
        return f"{explain_failure(state)} {misfit}".rstrip()
    if misfit:
        return f"Not converged. {misfit}"
    return f"Not converged: the kernel must be negative, and Z positive. {ONLY_ATTRACTION}"
