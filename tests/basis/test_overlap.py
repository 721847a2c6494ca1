import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.special import ellipk, ellipkm1

import irjax
from tests.support.transformations import assert_close, check_transformations

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(scope="module")
def basis():
    return irjax.FiniteTempBasis("F", 100.0, 1.0, 1e-15)


def test_orthonormality(basis):
    assert_close(basis.u.overlap(basis.u), np.eye(basis.size), 1e-13)


@pytest.mark.parametrize("n", [1, -7, 301])
def test_complex_overlap_is_the_fourier_transform(basis, n):
    transform = basis.u.overlap(lambda tau: jnp.exp(1j * np.pi * n * tau / 100))
    assert_close(transform, basis.uhat(n), 1e-12)


@pytest.mark.parametrize("sqrt", [math.sqrt, np.sqrt, jnp.sqrt])
def test_semicircle_gives_its_green_function(basis, sqrt):
    rho_l, error = basis.v.overlap(lambda w: 2 / np.pi * sqrt(1 - w * w), return_error=True)
    n = np.array([1, 9, 101])
    nu = np.pi * n / 100
    assert_close((-basis.s * rho_l) @ basis.uhat(n), 2j * (nu - np.sqrt(nu**2 + 1)), 1e-13)
    assert error.shape == rho_l.shape
    assert error.max() < 1e-12


def test_numpy_ufunc(basis):
    assert_close(basis.v.overlap(np.cos), basis.v.overlap(jnp.cos), 1e-14)


def test_limits_and_break_points(basis):
    slope, change = basis.v.deriv(), basis.v(0.7) - basis.v(-0.2)
    assert_close(slope.overlap(lambda w: 1, -0.2, 0.7), change, 1e-12)
    assert_close(slope.overlap(lambda w: 1, 0.7, -0.2), -change, 1e-12)
    box = slope.overlap(lambda w: 1 if -0.2 < w < 0.7 else 0, points=[0.7, -0.2])
    assert_close(box, change, 1e-12)
    with pytest.raises(ValueError, match="outside"):
        slope.overlap(lambda w: 1, 0, 2)


def test_narrow_peak_is_resolved_under_jit(basis):
    def peak(width):
        return basis.v[2].overlap(lambda w: width / np.pi / ((w - 0.3) ** 2 + width**2))

    assert jax.jit(peak)(1e-7) == pytest.approx(float(basis.v[2](0.3)), abs=1e-5)


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-8])
def test_named_peak_is_not_missed(basis, width):
    def gaussian(w):
        return jnp.exp(-(((w - 0.33) / width) ** 2)) / width / np.sqrt(np.pi)

    overlap = basis.v[0].overlap(gaussian, points=[0.33])
    assert overlap == pytest.approx(float(basis.v[0](0.33)), rel=1e-5)


def test_unnamed_jump_has_the_right_value_and_no_derivative(basis):
    def integral(edge):
        return basis.v.deriv()[1].overlap(lambda w: 1.0 * (w < edge))

    edges = np.r_[np.linspace(-0.9, 0.9, 40), 0.5 + 1e-5]
    expected = basis.v[1](edges) - basis.v[1](-1.0)
    assert_close(jax.jit(jax.vmap(integral))(edges), expected, 1e-10)
    assert np.isnan(jax.grad(lambda a: basis.v[0].overlap(lambda w: a * (w < a)))(0.7))


def test_failure_is_an_error_or_nan(basis):
    def divergent(a):
        return basis.v.overlap(lambda w: 1 / jnp.abs(w - a))

    with pytest.raises(ValueError, match=r"did not converge.*near x = 0.3.*points"):
        divergent(0.3)
    with pytest.raises(ValueError, match="f is not finite near"):
        basis.v.overlap(jnp.sqrt)
    assert np.isnan(jax.jit(divergent)(0.3)).all()


@pytest.mark.long
def test_under_transformations(basis):
    def f(x):
        beta, decay, step, end = x

        def integrand(w):
            return jnp.exp((1j - decay) * w) * (w > step)

        return basis[:4].rescale(beta).v.overlap(integrand, xmax=end, points=[step])

    check_transformations(f, [10.0, 0.5, 0.0, 3.3])


def chain(w):
    return 1 / (np.pi * math.sqrt(4 - w * w)) if abs(w) < 2 else 0


def g_of_chain(z):
    return 1 / (np.sqrt(z - 2) * np.sqrt(z + 2))


def g_of_square(z):
    return np.array([complex(2 / (mpmath.pi * x) * mpmath.ellipk(4 / x**2)) for x in z])


def error_in_g(dos, exact, **options):
    basis, n = irjax.FiniteTempBasis("F", 7.0, 3.0, 1e-14), np.array([1, 3, 41])
    g = -basis.s * basis.v.overlap(dos, **options) @ basis.uhat(n)
    return np.abs(g / exact(1j * np.pi * n / 7) - 1).max()


@pytest.mark.parametrize("options", [{}, {"xmin": -2, "xmax": 2}, {"points": [-2, 2]}])
def test_inverse_square_roots_of_the_chain(options):
    assert error_in_g(chain, g_of_chain, **options) < 1e-10


def test_logarithm_of_the_square_lattice():
    def dos(k):
        return lambda w: k(w * w / 4) / np.pi**2 * (abs(w) < 2)

    assert error_in_g(dos(ellipkm1), g_of_square) < 1e-13
    # 1 - w² rounds to 1, so this one is infinite within 1e-8 of the centre.
    with pytest.warns(RuntimeWarning, match="missed its tolerance"):
        assert error_in_g(dos(lambda m: ellipk(1 - m)), g_of_square) < 1e-7


def test_a_table():
    v, x = irjax.FiniteTempBasis("F", 7.0, 3.0, 1e-9).v, np.linspace(-3, 3, 301)

    def first(y, interp=jnp.interp, **options):
        return v.overlap(lambda w: interp(w, x, y), **options)[0]

    y, expected = np.exp(-x * x), pytest.approx(1.05105638485545, abs=1e-13)
    assert first(y, np.interp) == expected
    assert first(y) == expected
    assert jax.jit(lambda y: first(y, points=x))(y) == expected
    assert jax.jit(first)(y) == pytest.approx(1.05105638485545, abs=1e-8)


def test_a_function_that_means_something_else_for_arrays(basis):
    def box(w):
        return np.ones_like(w) * np.all(np.abs(w) < 0.5)

    expected = basis.v.overlap(lambda w: 1, -0.5, 0.5)
    assert_close(basis.v.overlap(box), expected, 1e-12)


def test_a_range_with_few_knots_under_jit(basis):
    def integral(edge):
        return basis.v.deriv()[1].overlap(lambda w: 1.0 * (w < edge), 0.6, 0.7)

    assert jax.jit(integral)(0.68) == pytest.approx(
        float(basis.v[1](0.68) - basis.v[1](0.6))
    )
