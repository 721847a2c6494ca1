"""The kernels that take a spectrum to imaginary time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from irjax.basis import kernel
from irjax.basis.abstract import checked_statistics
from irjax.compat.abstract import AbstractKernel

__all__ = ["AbstractKernel", "LogisticKernel", "RegularizedBoseKernel", "kernel_domain"]


class LogisticKernel(AbstractKernel, shows=kernel.LogisticKernel):
    """K(x, y) = exp(-Λy(x + 1)/2) / (1 + exp(-Λy))."""

    def __init__(self, lambda_: float) -> None:
        self._build(kernel.LogisticKernel, lambda_)

    def weight_func(self, statistics: str) -> Callable[[Any], Any]:
        """The factor from the spectral function to the ρ(y) on which this acts."""
        if checked_statistics(statistics) == "F":
            return lambda y: np.ones_like(y)
        return lambda y: 1 / np.tanh(self.lambda_ * np.asarray(y) / 2)


class RegularizedBoseKernel(AbstractKernel, shows=kernel.RegularizedBoseKernel):
    """K(x, y) = y exp(-Λy(x + 1)/2) / (1 - exp(-Λy)), for bosons only."""

    def __init__(self, lambda_: float) -> None:
        self._build(kernel.RegularizedBoseKernel, lambda_)

    def weight_func(self, statistics: str) -> Callable[[Any], Any]:
        """The factor from the spectral function to the ρ(y) on which this acts."""
        if statistics != "B":
            raise ValueError("This kernel is for bosons. For fermions, use LogisticKernel.")
        return lambda y: 1 / np.asarray(y)


def kernel_domain(kernel: AbstractKernel) -> tuple[float, ...]:
    """(xmin, xmax, ymin, ymax)."""
    return tuple(map(float, (*kernel.xrange, *kernel.yrange)))
