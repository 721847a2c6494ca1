"""How data on a symmetric grid splits into the parts of even and of odd l.

Between two folded grids, a transform is two real blocks of half the size. The
methods take NumPy arrays when the blocks are built, and JAX arrays when applied.
Splitting and merging again multiplies the data by `gain`.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax


@dataclass(frozen=True)
class Alternating:
    """IR coefficients, whose parity alternates."""

    size: int
    gain: ClassVar[int] = 1

    def split(self, x: Any, axis: int) -> tuple[Any, Any]:
        return _take(x, axis, slice(0, None, 2)), _take(x, axis, slice(1, None, 2))

    def merge(self, even: Any, odd: Any, axis: int) -> Any:
        xp = _module(even)
        padding = [(0, self.size % 2 * (i == axis)) for i in range(even.ndim)]
        pairs = xp.stack([even, xp.pad(odd, padding)], axis + 1)
        shape = (*even.shape[:axis], 2 * even.shape[axis], *even.shape[axis + 1 :])
        return _take(pairs.reshape(shape), axis, slice(self.size))


@dataclass(frozen=True)
class MirroredPoints:
    """Times that are symmetric about β/2, or poles that are symmetric about zero."""

    size: int
    gain: ClassVar[int] = 2

    def split(self, x: Any, axis: int) -> tuple[Any, Any]:
        upper, lower = _halves(x, axis)
        return upper + lower, upper - lower

    def merge(self, even: Any, odd: Any, axis: int) -> Any:
        # With the odd part first, XLA schedules this with a third less scratch memory.
        return _join(odd + even, -odd + even, self.size, axis)


@dataclass(frozen=True)
class MirroredFrequencies:
    """Frequencies that are symmetric about zero.

    Û_l is real and even in n if l + zeta is even, and else imaginary and odd.
    """

    size: int
    zeta: int
    gain: ClassVar[int] = 2

    def split(self, x: Any, axis: int) -> tuple[Any, Any]:
        upper, lower = _halves(x, axis)
        difference = upper - lower
        imaginary = complex_from(difference.imag, -difference.real)
        return _by_parity(upper + lower, imaginary, self.zeta)

    def merge(self, even: Any, odd: Any, axis: int) -> Any:
        real, imaginary = _by_parity(even, odd, self.zeta)
        upper, lower = complex_from(real, imaginary), complex_from(real, -imaginary)
        return _join(upper, lower, self.size, axis)


@dataclass(frozen=True)
class PositiveFrequencies:
    """Half the frequency axis, for real coefficients: Ĝ(-iν) = Ĝ(iν)*."""

    size: int
    zeta: int
    gain: ClassVar[int] = 1

    def split(self, x: Any, axis: int) -> tuple[Any, Any]:
        """The imaginary part of real data is None, so that it costs nothing."""
        return _by_parity(x.real, x.imag if jnp.iscomplexobj(x) else None, self.zeta)

    def merge(self, even: Any, odd: Any, axis: int) -> Any:
        return complex_from(*_by_parity(even, odd, self.zeta))


Folding = Alternating | MirroredPoints | MirroredFrequencies | PositiveFrequencies


def complex_from(a: Any, b: Any) -> Any:
    """a + ib, without the complex product that XLA would carry out."""
    if isinstance(a, np.ndarray):
        return a + 1j * b
    if jnp.iscomplexobj(a) or jnp.iscomplexobj(b):
        return lax.complex(a.real - b.imag, a.imag + b.real)
    return lax.complex(a, b)


def _by_parity(a: Any, b: Any, zeta: int) -> tuple[Any, Any]:
    """(real, imaginary) to (even, odd), and back."""
    return (b, a) if zeta else (a, b)


def _halves(x: Any, axis: int) -> tuple[Any, Any]:
    """Both halves, from the centre outwards. A central point is in both."""
    size = x.shape[axis]
    lower = _take(x, axis, slice((size + 1) // 2))
    return _take(x, axis, slice(size // 2, None)), _module(x).flip(lower, axis)


def _join(upper: Any, lower: Any, size: int, axis: int) -> Any:
    xp = _module(upper)
    lower = xp.flip(_take(lower, axis, slice(size % 2, None)), axis)
    return xp.concatenate([lower, upper], axis)


def _take(x: Any, axis: int, part: slice) -> Any:
    return x[(slice(None),) * axis + (part,)]


def _module(x: Any) -> Any:
    return np if isinstance(x, np.ndarray) else jnp
