"""Convolution in imaginary time, as a product in frequency."""

from typing import Any

import jax
import jax.numpy as jnp

from irjax._arrays import as_inexact, matmul
from irjax.algebra.window import complete_basis, to_times
from irjax.basis.derived import ir_basis
from irjax.sampling.base import require_sampling
from irjax.sampling.matsubara import MatsubaraSampling
from irjax.sampling.tau import TauSampling
from irjax.sampling.transform import Transform


def convolve(sampling: TauSampling, a: Any, b: Any) -> jax.Array:
    """C(τ) = ∫₀^β dτ' A(τ - τ') B(τ') on the sampling times, which come first.

    `a` and `b` are both [time], or both [time, ..., i, j]. Matrices are multiplied, and
    the axes in between broadcast.
    """
    require_sampling(sampling, TauSampling)
    a, b = as_inexact(a, "a"), as_inexact(b, "b")
    are_numbers = a.ndim == b.ndim == 1
    if not (are_numbers or (min(a.ndim, b.ndim) >= 3 and a.shape[-1] == b.shape[-2])):
        raise ValueError(
            f"Cannot convolve shapes {a.shape} and {b.shape}. Give two vectors over the "
            "times, or matrices in the last two axes; for independent functions, a[..., "
            "None, None]."
        )
    # The product of two poles is no sum of the same poles, so it needs a wider basis.
    # Polynomials have no window, and stay among themselves.
    basis = sampling.basis
    wider = basis if ir_basis(basis) is None else complete_basis(basis)
    is_real = not (jnp.iscomplexobj(a) or jnp.iscomplexobj(b))
    wn = MatsubaraSampling(wider, positive_only=is_real)
    to_frequencies = Transform(sampling, MatsubaraSampling(basis, wn.wn, is_real))
    a, b = to_frequencies(a), to_frequencies(b)
    return to_times(wn, a * b if are_numbers else jax.vmap(matmul)(a, b), sampling)
