"""States on a k mesh, with a kernel that depends only on k - k'."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from irjax._checks import finite_real
from irjax.eliashberg.spectrum import Spectrum
from irjax.eliashberg.states import States
from irjax.linalg.fft import fft


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Periodic(States):
    """The equations of `Anisotropic`, with weights 1/N and K_ab(k - k', iν), done by FFTs.

    Attributes:
        energies: ε in meV on a mesh of one to three dimensions, or [band, *mesh]. Index j
            of an axis of length n is k = 2πj/n.
        kernel: An array over q in meV, of shape `mesh` or [band, band, *mesh], which
            multiplies λ(iν). Or a function from one ν in meV to such an array K(q, iν).
        spectrum: The α²F that gives λ(iν), if `kernel` is an array.
        coulomb: The static repulsion in meV: an array like the kernel, or one number.
        filling: If given, μ is set to hold so many electrons in each cell. Otherwise μ = 0.
    """

    _leaves = ("energies", "kernel", "spectrum", "coulomb", "filling")
    _static = ("_kernel_shape", "_mesh")
    energies: jax.Array
    kernel: Any
    spectrum: Spectrum | None
    coulomb: jax.Array
    filling: jax.Array | None

    def __init__(
        self,
        energies: Any,
        kernel: Any,
        spectrum: Spectrum | None = None,
        *,
        coulomb: Any = 0.0,
        filling: Any = None,
    ) -> None:
        energies = finite_real(energies, "energies")
        shape = energies.shape
        if not (1 <= len(shape) <= 4 and energies.size):
            raise ValueError(
                "energies must have the shape of a k mesh in 1, 2 or 3 dimensions, after an "
                f"axis for the bands if there are several, but has {shape}."
            )
        allowed = [shape] * (len(shape) <= 3) + [(shape[0], *shape)] * (len(shape) >= 2)
        self._set(energies=energies)
        self._set_interactions(kernel, spectrum, coulomb, allowed)
        self._set(_mesh=shape if self._kernel_shape == shape else shape[1:])
        self._set_filling(filling)

    def __repr__(self) -> str:
        return f"Periodic(mesh={self.mesh}, bands={self._bands})"

    @property
    def mesh(self) -> tuple[int, ...]:
        """The number of k-points along each axis."""
        return self.__dict__["_mesh"]

    @property
    def _bands(self) -> int:
        return 1 if self._kernel_shape == self.mesh else self._kernel_shape[0]

    @property
    def _weights(self) -> float:
        return 1 / math.prod(self.mesh)

    def _prepared(self, kernel: jax.Array) -> jax.Array:
        kernel = kernel.reshape(-1, self._bands, self._bands, *self.mesh)
        return fft(self._weights * kernel, lax.FftType.RFFT, self.mesh)

    def _applied(self, kernel: jax.Array, values: jax.Array) -> jax.Array:
        x = fft(values.reshape(-1, self._bands, *self.mesh), lax.FftType.RFFT, self.mesh)
        product = jnp.sum(kernel * x[:, None], axis=2)
        return fft(product, lax.FftType.IRFFT, self.mesh).reshape(values.shape)
