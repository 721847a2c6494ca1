"""The transforms between (k, iν) and (r, τ).

A function of (k, iν) is a complex array [positive frequency, *mesh], split over devices
along the first axis of the mesh. It is real in (k, τ), so X(-r, τ) = X(r, τ)*, and half of
the sites r are enough. A function of (r, τ) is [τ ≥ β/2, *half of the sites], split along τ.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import Scalar, matmul
from irjax._devices import Devices
from irjax.basis.finite_temp import FiniteTempBasis
from irjax.linalg.fft import fft
from irjax.sampling.half_axis import HalfAxis
from irjax.sampling.transform import Transform


class Pair(NamedTuple):
    """A fermionic function of (r, τ)."""

    late: jax.Array  # at τ ≥ β/2
    early: jax.Array  # at β - τ


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    axis: HalfAxis
    mesh: tuple[int, ...] = field(metadata={"static": True})

    @property
    def devices(self) -> Devices:
        return self.axis.devices

    @property
    def basis(self) -> FiniteTempBasis:
        return cast(FiniteTempBasis, self.axis.wn.basis)

    @property
    def beta(self) -> Scalar:
        return self.basis.beta

    @property
    def frequencies(self) -> jax.Array:
        """ν, in a shape that broadcasts against the mesh."""
        return self.axis.wn.frequencies.reshape(-1, *[1] * len(self.mesh))

    def fermion_to_rt(self, x: jax.Array, representatives: jax.Array | None = None) -> Pair:
        even, odd = self.to_times(self.axis.fermion_to_tau, x.imag, x.real)
        even, odd = (
            self.to_sites(self.symmetrised(y, representatives)) for y in (even, odd)
        )
        return Pair(even + odd, even - odd)

    def fermion_to_kw(self, x: Pair) -> jax.Array:
        even, odd = self.to_momenta(x.late + x.early), self.to_momenta(x.late - x.early)
        imaginary, real = self.to_frequencies(self.axis.fermion_to_wn, even, odd)
        return lax.complex(real, imaginary)

    def boson_to_rt(self, x: jax.Array) -> jax.Array:
        """At the late times. X(r, β - τ) = X(r, τ)* gives the others."""
        even, odd = self._to_times(self.axis.boson_to_tau, x.real, x.imag)
        return self.to_sites(self.devices.resplit(even + odd, 1, 0))

    def boson_to_kw(self, x: jax.Array) -> jax.Array:
        """The inverse of `boson_to_rt`."""
        late = self.to_momenta(x)
        early = self.devices.on_each(partial(inverted, start=1), (0,), 0)(late)
        parts = self.to_frequencies(self.axis.boson_to_wn, late + early, late - early)
        return lax.complex(*parts)

    def to_times(self, transform: Transform, *parts: jax.Array) -> list[jax.Array]:
        """The parts that are even and odd about β/2, with the 1/N of `to_sites`."""
        return [self.devices.resplit(x, 1, 0) for x in self._to_times(transform, *parts)]

    def to_frequencies(self, transform: Transform, *parts: jax.Array) -> list[jax.Array]:
        """From X(τ) + X(β - τ) and X(τ) - X(β - τ), with the N of `to_momenta`."""
        points, devices = math.prod(self.mesh), self.devices
        return [
            _product(devices.padded(points * block, 1), devices.resplit(part, 0, 1))
            for block, part in zip(transform._parity_blocks(), parts, strict=True)
        ]

    def to_sites(self, x: jax.Array) -> jax.Array:
        return self.devices.on_each(self._to_sites, (0,), 0)(x)

    def to_momenta(self, x: jax.Array) -> jax.Array:
        return self.devices.on_each(self._to_momenta, (0,), 0)(x)

    def symmetrised(self, x: jax.Array, representatives: jax.Array | None) -> jax.Array:
        """With the value at each k taken from its representative, if there are any."""
        if representatives is None:
            return x
        return columns(x.reshape(-1, len(representatives)), representatives).reshape(x.shape)

    def on_site(self, x: Pair) -> jax.Array:
        """X(r = 0, τ) on all the sampling times, in their order."""
        size, origin = self.basis.size, [0] * len(self.mesh)
        late, early = (
            self.devices.split(y[:, *origin].real, None)[: (size + 1) // 2] for y in x
        )
        return jnp.concatenate([early[size % 2 :][::-1], late])

    def convolution(self, v: jax.Array, x: jax.Array) -> jax.Array:
        """(1/N) Σ_q v(q) x(k - q), for two real functions of momentum alone."""

        def convolve(v: jax.Array, x: jax.Array) -> jax.Array:
            return self._to_momenta(self._to_sites(v) * self._to_sites(x)) / x.size

        return self.devices.on_each(convolve, (None, None), None)(v, x)

    def _to_times(self, transform: Transform, *parts: jax.Array) -> list[jax.Array]:
        # Scaling the small matrices spares each FFT a pass over its output.
        return [
            _product(self.devices.padded(block / math.prod(self.mesh)), part)
            for block, part in zip(transform._parity_blocks(), parts, strict=True)
        ]

    def _to_sites(self, x: jax.Array) -> jax.Array:
        return fft(x, lax.FftType.RFFT, self.mesh)

    def _to_momenta(self, x: jax.Array) -> jax.Array:
        return fft(x, lax.FftType.IRFFT, self.mesh)


def inverted(x: jax.Array, start: int = 0) -> jax.Array:
    """x(-k), where the mesh begins at the axis `start`."""
    axes = tuple(range(start, x.ndim))
    return jnp.roll(jnp.flip(x, axes), 1, axes)


def columns(x: jax.Array, indices: jax.Array) -> jax.Array:
    return x.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _product(matrix: jax.Array, x: jax.Array) -> jax.Array:
    # As a product of two matrices, its derivative needs no transposition in memory.
    return matmul(matrix, x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
