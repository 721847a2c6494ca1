import math
import re

import jax
import numpy as np
import pytest
from jax.lax import FftType

from irjax.linalg.fft import fft_in_pieces
from tests.support.transformations import assert_close, random_complex

pytestmark = pytest.mark.usefixtures("unoptimised")

NUMPY = {FftType.FFT: np.fft.fftn, FftType.RFFT: np.fft.rfftn, FftType.IRFFT: np.fft.irfftn}


@pytest.mark.parametrize("kind", NUMPY, ids=str)
@pytest.mark.parametrize(
    ("rows", "lengths"), [(3, (2, 1)), (41, (21, 23)), (1, (36, 32, 30))]
)
def test_values_and_gradients_of_a_batch_in_small_pieces(kind, rows, lengths):
    rng, axes = np.random.default_rng(0), range(-len(lengths), 0)
    last = lengths[-1] // 2 + 1 if kind == FftType.IRFFT else lengths[-1]
    x, change = random_complex(rng, 2, 2, rows, *lengths[:-1], last)
    if kind == FftType.RFFT:
        x, change = x.real, change.real
    expected, response = (NUMPY[kind](y, lengths, axes) for y in (x, change))
    weights = random_complex(rng, *expected.shape)

    def loss(x):
        y = jax.vmap(lambda y: fft_in_pieces(y, kind, lengths), 1, 1)(x)
        return (weights * y).real.sum(), y

    both = jax.jit(jax.grad(loss, has_aux=True))
    gradient, values = both(x)
    assert_close(values, expected, 1e-13)
    assert_close((gradient * change).real.sum(), (weights * response).real.sum(), 1e-11)
    shapes = re.findall(r"stablehlo.fft .*\(tensor<([\dx]+)x", both.lower(x).as_text())
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) < 32768
