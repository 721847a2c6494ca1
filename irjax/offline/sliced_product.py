"""Double-double matrix products at the speed of BLAS.

A number below one is cut into fixed-point slices of 22 bits. Products of slices,
and sums of a few hundred of those, are exact in float64. So the result does not
depend on the BLAS or on its order of summation.
"""

import numpy as np

from irjax.offline.double_double import DoubleDouble, Floats

SLICES = 5
_BITS = 22


def cut(x: DoubleDouble) -> Floats:
    """Slices of x along a new first axis. They sum to x within 2^-110 if |x| ≲ 1."""
    slices = np.empty((SLICES, *x.hi.shape))
    hi, lo = x.hi, x.lo
    for k in range(SLICES):
        rounder = 3.0 * 2.0 ** (52 - _BITS * (k + 1))
        slices[k] = (hi + rounder) - rounder
        remainder = hi - slices[k]
        hi = remainder + lo
        lo = lo - (hi - remainder)
    return slices


def multiply_slices(a: Floats, b: Floats) -> DoubleDouble:
    """a @ b for matrices given as slices; the inner dimension is at most 400."""
    levels = np.zeros((SLICES, a.shape[1], b.shape[2]))
    for k in range(SLICES):
        # Slice j of a times slice k of b lies on the grid of level j + k.
        stacked = a[: SLICES - k].reshape((SLICES - k) * a.shape[1], a.shape[2])
        levels[k:] += (stacked @ b[k]).reshape(levels[k:].shape)
    return DoubleDouble.of(levels[0]) + levels[1] + levels[2] + (levels[3] + levels[4])


def matmul(a: DoubleDouble, b: DoubleDouble) -> DoubleDouble:
    """a @ b, to 1e-32 of the largest entry of a's row times that of b's column."""
    rows, columns = _bound(a, axis=1), _bound(b, axis=0)
    product = multiply_slices(cut(_scaled(a, 1 / rows)), cut(_scaled(b, 1 / columns)))
    return _scaled(product, rows * columns)


def _bound(x: DoubleDouble, axis: int) -> Floats:
    _, exponent = np.frexp(np.abs(x.hi).max(axis=axis, keepdims=True))
    return np.ldexp(1.0, exponent)


def _scaled(x: DoubleDouble, power_of_two: Floats) -> DoubleDouble:
    return DoubleDouble(x.hi * power_of_two, x.lo * power_of_two)
