"""Any list of states, with the kernel as a matrix."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from irjax._arrays import einsum, matmul
from irjax._checks import finite_real, inspected
from irjax.eliashberg.spectrum import Spectrum
from irjax.eliashberg.states import States


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Anisotropic(States):
    """States i = (k, band) with weights w, in the equation of the paper:

        λ φ_i(iω) = -T Σ_jω' w_j [K_ij(iω - iω') + coulomb_ij] |G_j(iω')|² φ_j(iω')

    K alone gives the self-energy. It is negative where it attracts, and even in ν.

    Attributes:
        energies: ε_i in meV, from the Fermi energy unless `filling` is given.
        weights: w_i, or one for all: 1/N on a mesh of N k-points.
        kernel: A matrix in meV, so that K_ij(iν) = kernel_ij λ(iν). Or a function from one
            ν in meV to the matrix K_ij(iν).
        spectrum: The α²F that gives λ(iν), if `kernel` is a matrix.
        coulomb: The static repulsion in meV: a matrix, or one number for all pairs.
        filling: If given, μ is set so that 2 Σ_i w_i n_i equals it. Otherwise μ = 0.
    """

    _leaves = ("energies", "weights", "kernel", "spectrum", "coulomb", "filling")
    _static = ("_kernel_shape",)
    energies: jax.Array
    weights: jax.Array
    kernel: Any
    spectrum: Spectrum | None
    coulomb: jax.Array
    filling: jax.Array | None

    def __init__(
        self,
        energies: Any,
        weights: Any,
        kernel: Any,
        spectrum: Spectrum | None = None,
        *,
        coulomb: Any = 0.0,
        filling: Any = None,
    ) -> None:
        energies, weights = (
            finite_real(energies, "energies"),
            finite_real(weights, "weights"),
        )
        if (
            energies.ndim != 1
            or not energies.size
            or weights.shape not in ((), energies.shape)
        ):
            raise ValueError(
                "energies must list the states, and weights be as long or one number, but "
                f"they have shapes {energies.shape} and {weights.shape}. Flatten them, or "
                "use Periodic for a kernel that depends only on k - k'."
            )
        weights = inspected(weights, lambda w: (w >= 0).all(), "weights cannot be negative.")
        self._set(energies=energies, weights=weights)
        self._set_interactions(kernel, spectrum, coulomb, [energies.shape * 2])
        self._set_filling(filling)

    def __repr__(self) -> str:
        return f"Anisotropic({jnp.shape(self.energies)[-1]} states)"

    @property
    def _weights(self) -> jax.Array:
        return self.weights

    def _prepared(self, kernel: jax.Array) -> jax.Array:
        return kernel

    def _applied(self, kernel: jax.Array, values: jax.Array) -> jax.Array:
        if len(kernel) == 1:
            return matmul(self.weights * values, kernel[0].T)
        return einsum("tij,tj->ti", kernel, self.weights * values)
