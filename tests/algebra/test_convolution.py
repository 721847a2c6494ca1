import jax.numpy as jnp
import numpy as np
import pytest

from irjax import FiniteTempBasis, TauSampling, convolve
from tests.support.bases import BASES, BETA, POLES
from tests.support.poles import pole_tau
from tests.support.transformations import assert_close, check_transformations, random_complex


@pytest.mark.parametrize("name", BASES)
def test_convolution_is_the_integral(name):
    tau = TauSampling(BASES[name]())
    times, sign = np.asarray(tau.tau), (-1) ** tau.basis.uhat.zeta
    x, weights = np.polynomial.legendre.leggauss(30)

    def integral(t, lower, upper, shift):
        inner = (lower + upper + (upper - lower) * x) / 2
        a, b = (pole_tau(BETA, y, POLES)[:, 0] for y in (t - inner + shift, inner))
        return (a * b) @ weights * (upper - lower) / 2

    expected = [integral(t, 0, t, 0) + sign * integral(t, t, BETA, BETA) for t in times]
    g = pole_tau(BETA, times, POLES)[:, 0]
    assert_close(convolve(tau, g, g), expected, 1e-11)


def test_matrices_are_multiplied_and_other_axes_broadcast():
    tau, rng = TauSampling(FiniteTempBasis("F", BETA, 2.5)), np.random.default_rng(0)
    first, second = pole_tau(BETA, tau.tau, POLES).T
    a, b = random_complex(rng, 5, 2, 3), rng.normal(size=(3, 4))
    expected = np.multiply.outer((first - second) / (POLES[0] - POLES[1]), a @ b)
    actual = convolve(tau, np.multiply.outer(first, a), np.multiply.outer(second, b))
    assert_close(actual, expected, 1e-14)
    with pytest.raises(ValueError, match="Cannot convolve shapes"):
        convolve(tau, np.outer(first, [1, 2]), np.outer(second, [1, 2]))


def test_under_transformations():
    basis = FiniteTempBasis("F", BETA, 2.5, max_size=6)

    def f(x):
        tau = TauSampling(basis.rescale(x[0]))
        return convolve(tau, jnp.exp(-x[1] * tau.tau), tau.tau)

    check_transformations(f, [BETA, 0.3])
