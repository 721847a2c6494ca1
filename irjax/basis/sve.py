"""The singular value expansion, frozen into JAX arrays."""

import sys
from typing import Any, Self

import jax
import numpy as np

from irjax._arrays import freeze, is_single_precision
from irjax._checks import positive_number, whole_number
from irjax._pytree import Frozen
from irjax.basis.kernel import KERNELS, Kernel
from irjax.basis.stored import expand
from irjax.basis.tables import Tables, freeze_tables
from irjax.offline.expansion import MIN_EPS, Expansion

DEFAULT_EPS = float(np.finfo(np.float64).eps)
MIN_SINGLE_PRECISION_EPS = 1e-6


class SVEResult(Frozen):
    """K(x, y) = Σ_l u_l(x) s_l v_l(y) on [-1, 1]². See `compute_sve`."""

    _leaves = ("s", "_tables")
    _static = ("_expansion",)
    s: jax.Array
    _tables: Tables
    # The float64 original, from which samplings are built even while leaves are traced.
    _expansion: Expansion

    def __init__(
        self, kernel: Kernel, eps: float | None = None, n_sv: int | None = None
    ) -> None:
        require_kernel(kernel)
        eps, limit = checked_eps(eps), size_limit(n_sv, "n_sv")
        expansion = expand(kernel._name, kernel.lambda_)
        self._freeze(expansion, min(expansion.size(eps), limit))

    @classmethod
    def _complete(cls, expansion: Expansion) -> Self:
        return cls._make()._freeze(expansion, expansion.size(MIN_EPS))

    def _freeze(self, expansion: Expansion, size: int) -> Self:
        lambda_, power = expansion.lambda_, KERNELS[expansion.kernel]._energy_power
        s = expansion.s[:size] / (np.sqrt(lambda_ / 2) * lambda_**power)
        self._set(s=freeze(s), _tables=freeze_tables(expansion), _expansion=expansion)
        return self

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self._expansion.kernel](self._expansion.lambda_)

    def __len__(self) -> int:
        return self.s.shape[-1]

    def __repr__(self) -> str:
        return f"SVEResult({self.kernel!r})"


def compute_sve(
    kernel: Kernel, eps: float | None = None, n_sv: int | None = None
) -> SVEResult:
    """The expansion of `kernel` down to s_l / s_0 ≥ eps, with at most `n_sv` terms.

    The work is done once for each Λ and memoised in the process.
    """
    return SVEResult(kernel, eps, n_sv)


compute = compute_sve  # its other name in sparse-ir


def size_limit(value: int | None, name: str) -> int:
    """None means no limit, and so does -1, as in sparse-ir."""
    return sys.maxsize if value in (None, -1) else whole_number(value, name)


def require_kernel(kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"Expected a kernel, got {kernel!r}. Make one as LogisticKernel(beta * wmax) or "
            "RegularizedBoseKernel(beta * wmax)."
        )


def checked_eps(eps: float | None) -> float:
    """The cutoff, if the working precision can deliver it."""
    value = DEFAULT_EPS if eps is None else positive_number(eps, "eps")
    if not MIN_EPS <= value < 1:
        raise ValueError(
            f"eps = {value:g} is outside the supported range [{MIN_EPS:g}, 1). It is "
            "the smallest S_l / S_0 to keep; leave it out for full double precision."
        )
    require_precision(
        value,
        "The default eps" if eps is None else f"eps = {value:g}",
        ", or pass eps >= 1e-6 for single precision",
    )
    return value


def require_precision(eps: float, asked: str, alternative: str) -> None:
    if is_single_precision() and eps < MIN_SINGLE_PRECISION_EPS:
        raise ValueError(
            f"{asked} needs double precision, but JAX's 64-bit mode is off. Run\n\n"
            '    jax.config.update("jax_enable_x64", True)\n\n'
            f"at the start of your program{alternative}."
        )
