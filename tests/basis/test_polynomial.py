import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.polynomial import Chebyshev, Legendre
from numpy.testing import assert_allclose
from scipy.special import ive

from irjax import (
    ChebyshevBasis,
    FiniteTempBasis,
    LegendreBasis,
    MatsubaraSampling,
    TauSampling,
)
from tests.support.poles import pole_iw, pole_l, pole_on_default_times, pole_tau
from tests.support.transformations import assert_close, check_lowering, check_transformations

BETA = 8.0


def legendre_of_pole(beta, omega, size):
    """√(2l + 1) ∫ dτ P_l G for ω > 0, from modified spherical Bessel functions."""
    l, a = np.arange(size), beta * omega / 2
    bessel = np.sqrt(np.pi / (2 * a)) * ive(l + 0.5, a)
    return -beta * np.sqrt(2 * l + 1) * (-1.0) ** l * bessel / (1 + np.exp(-2 * a))


@pytest.mark.parametrize("derivative", [0, 1, 3])
def test_functions_are_numpys_polynomials(derivative):
    tau, l = np.linspace(0, BETA, 9), np.arange(12)
    for kind, series, norms in (
        (LegendreBasis, Legendre, np.sqrt(2 * l + 1) / BETA),
        (ChebyshevBasis, Chebyshev, np.ones(12)),
    ):
        u = kind("F", BETA, 12).u.deriv(derivative)
        expected = [norms[k] * series.basis(k, [0, BETA]).deriv(derivative)(tau) for k in l]
        assert_close(u(tau), expected, 1e-14)
        assert_close(u(tau[:-1] - BETA), -u(tau[:-1]), 1e-15)


@pytest.mark.parametrize("statistics", "FB")
def test_legendre_transform_is_a_spherical_bessel_function(statistics):
    n = np.array([0, 2, -6, 40, 126, 190, 5000, 2**40]) + (statistics == "F")
    basis, orders = LegendreBasis(statistics, BETA, 300), [0, 1, 2, 63, 198, 299]

    def exact(l, n):
        z = mpmath.pi * abs(n) / 2
        j = mpmath.sqrt(mpmath.pi / (2 * z)) * mpmath.besselj(l + 0.5, z) if n else l == 0
        value = complex(mpmath.sqrt(2 * l + 1) * j) * 1j ** ((abs(n) + l) % 4)
        return value.conjugate() if n < 0 else value

    with mpmath.workdps(50):
        expected = [[exact(l, k) for k in n.tolist()] for l in orders]
    for values in (basis.uhat[orders](n), jax.jit(basis.uhat[orders])(n)):
        assert_allclose(values, expected, rtol=1e-12, atol=1e-40)


def test_chebyshev_transform_is_the_integral():
    basis, n = ChebyshevBasis("F", BETA, 30), np.array([-3, 1, 41])
    x, weights = np.polynomial.legendre.leggauss(120)
    waves = np.exp(0.5j * np.pi * np.outer(x + 1, n)) * weights[:, None] * BETA / 2
    assert_close(basis.uhat(n), np.cos(np.outer(range(30), np.arccos(x))) @ waves, 1e-13)


def test_default_times_are_the_gauss_nodes():
    for kind, series in ((LegendreBasis, Legendre), (ChebyshevBasis, Chebyshev)):
        tau = kind("B", BETA, 11).default_tau_sampling_points()
        assert_close(tau, series.basis(11, [0, BETA]).roots(), 1e-14)


@pytest.mark.parametrize("kind", [LegendreBasis, ChebyshevBasis])
def test_sparse_sampling_with_hundreds_of_polynomials(kind):
    basis, omega = kind("F", 1000.0, 301), np.array([-2.0, 0.001, 0.7])
    tau, wn = TauSampling(basis), MatsubaraSampling(basis)
    g = tau.evaluate(wn.fit(pole_iw(basis, wn.wn, omega)))
    assert_close(g, pole_on_default_times(tau, omega), 2e-13)


def test_conversion_of_qmc_coefficients():
    ir, legendre = FiniteTempBasis("F", 100.0, 2.0), LegendreBasis("F", 100.0, 90)
    g_l, qmc = pole_l(ir, np.array([1.3]))[:, 0], legendre_of_pole(100.0, 1.3, 90)
    assert_close(legendre.to_IR(qmc, ir), g_l, 1e-13)
    assert_close(legendre.from_IR(g_l[None], ir, axis=1)[0], qmc, 1e-13)
    assert_close(legendre[:5].from_IR(g_l, ir), qmc[:5], 1e-13)

    chebyshev = ChebyshevBasis("F", 100.0, 90)
    series = Chebyshev.interpolate(
        lambda t: pole_tau(100, t, np.array([1.3]))[:, 0], 89, [0, 100]
    )
    assert_close(chebyshev.to_IR(series.coef, ir), g_l, 1e-12)
    assert_close(chebyshev.from_IR(g_l, ir), series.coef, 1e-12)


def test_size_grows_as_log_beta_for_ir_and_root_beta_for_legendre():
    def size_needed(terms, exact):
        return np.flatnonzero(np.abs(np.cumsum(terms) - exact) > 1e-8)[-1] + 2

    ir_sizes, legendre_sizes = [], []
    for beta in (1e3, 1e4, 1e5):
        ir, legendre = FiniteTempBasis("F", beta, 1.0), LegendreBasis("F", beta, 2000)
        g_l = pole_l(ir, np.array([1.0]))[:, 0]
        ir_sizes.append(size_needed(g_l * np.asarray(ir.u(0.0)), -1))
        terms = legendre_of_pole(beta, 1.0, 2000) * np.asarray(legendre.u(0.0))
        legendre_sizes.append(size_needed(terms, -1))
    first, second = np.diff(ir_sizes)
    assert abs(first - second) <= 2 < first < 25
    assert_allclose(np.divide(legendre_sizes[1:], legendre_sizes[:-1]), 10**0.5, rtol=0.02)


def test_under_transformations():
    ir = FiniteTempBasis("F", BETA, 1.0, max_size=4)

    def f(x):
        legendre, chebyshev = LegendreBasis("F", x[0], 5), ChebyshevBasis("F", x[0], 5)
        converted = legendre.to_IR(legendre.u(x[1]), ir.rescale(x[0]))
        return jnp.hstack([converted, chebyshev.uhat(3)])

    check_transformations(f, [BETA, 5.5])
    check_lowering(f, jnp.array([BETA, 5.5]))


def test_bad_input():
    ir = FiniteTempBasis("F", BETA, 1.0, max_size=4)
    for make, message in [
        (lambda: LegendreBasis("F", 1.0, 2001), "limit of 2000"),
        (lambda: LegendreBasis("F", 1.0, 0), "at least 1"),
        (lambda: ChebyshevBasis("X", 1.0, 3), "'F' for fermions"),
        (
            lambda: LegendreBasis("B", BETA, 3).to_IR(np.ones(3), ir),
            "same statistics and beta",
        ),
        (
            lambda: LegendreBasis("F", 9.0, 3).from_IR(np.ones(4), ir),
            "same statistics and beta",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
    mismatched = jax.jit(lambda beta: LegendreBasis("F", beta, 3).to_IR(np.ones(3), ir))(9.0)
    assert np.isnan(mismatched).all()
