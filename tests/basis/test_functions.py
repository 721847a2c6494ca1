import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irjax
from tests.support.transformations import assert_close, check_transformations

pytestmark = pytest.mark.usefixtures("unoptimised")

BETA, WMAX = 100.0, 10.0


@pytest.fixture(scope="module")
def bases():
    return dict(zip("FB", irjax.finite_temp_bases(BETA, WMAX, 1e-8), strict=True))


@pytest.fixture(scope="module")
def basis(bases):
    return bases["F"]


def test_values_and_derivatives_printed_in_the_paper(basis):
    assert_allclose(basis.s[np.array([0, 42])], [1.55110810, 2.43643475e-08], rtol=1e-8)
    u = [basis.u.deriv(n)[0](55.0) for n in range(3)]
    v = [basis.v.deriv(n)[0](1.0) for n in range(3)]
    assert_allclose(u[0], 0.038752133451430165, rtol=1e-14)
    assert_allclose(v[0], 0.24852828200268673, rtol=1e-13)
    assert_allclose(u[1:], [1.330816730901e-4, 2.745512426e-5], rtol=1e-9)
    assert_allclose(v[1:], [-0.15952790996682, 0.2434070160], rtol=1e-9)


def test_shapes_and_indexing(basis):
    x = np.ones((2, 3))
    for functions in (basis.u, basis.v, basis.uhat):
        everything = functions(x)
        assert isinstance(everything, jax.Array)
        assert everything.shape == (43, 2, 3)
        assert (functions.size, functions.shape, len(list(functions))) == (43, (43,), 43)
        for index in (2, -1, slice(1, 2), slice(None, None, -3), [5, 1]):
            assert np.array_equal(functions[index](x), np.asarray(everything)[index])
        assert functions[3:][1](1) == everything[4, 0, 0]
        with pytest.raises(IndexError, match="43 basis functions"):
            functions[43]


def test_one_function_at_a_high_frequency_is_that_of_the_set(bases):
    uhat = bases["B"].uhat
    assert uhat[1](400000) == uhat(400000)[1] != 0


@pytest.mark.parametrize("statistics", "FB")
def test_compiled_and_eager_evaluation_agree(bases, statistics):
    basis, zeta = bases[statistics], int(statistics == "F")
    tau = np.r_[np.linspace(-BETA, BETA, 41), -0.0]
    n = np.array([-(2**40), -130, -2, 0, 126, 128, 400000]) + zeta
    call = jax.jit(lambda functions, x: functions(x))
    for functions, x in [
        (basis.u, tau),
        (basis.v, tau / 10),
        (basis.v[3].deriv(), tau / 10),
    ]:
        assert_close(call(functions, x), functions(x), 1e-13)
    assert_allclose(call(basis.uhat, n), basis.uhat(n), rtol=1e-12)


@pytest.mark.parametrize(("statistics", "sign"), [("F", -1), ("B", 1)])
def test_periodicity_and_signed_zero(bases, statistics, sign):
    u = bases[statistics].u
    assert np.all(u(BETA) > 0)
    assert_close(u(-30.0), sign * u(70.0), 1e-14)
    assert np.array_equal(u(-0.0), sign * u(BETA))
    assert np.array_equal(u(-BETA), sign * u(0.0))


@pytest.mark.parametrize("x", [-7.0, -0.3, 0.0, 0.02, 5.0, 9.9])
def test_deriv_equals_automatic_derivative(basis, x):
    for functions, point in ((basis.u, 10 * x), (basis.v, x)):
        assert_close(jax.jacfwd(functions)(point), functions.deriv()(point), 1e-11)


@pytest.mark.parametrize("name", ["u", "v"])
def test_real_axis_functions_under_transformations(basis, name):
    def f(x):
        functions = getattr(basis[:6].rescale(x[0]), name)
        points = x[1] * jnp.array([1.0, -0.4])
        return jnp.stack([functions(points), functions.deriv()(points)])

    check_transformations(f, [90.0, 3.3], step=3e-3)


def test_uhat_under_transformations(basis):
    check_transformations(lambda x: basis[:6].rescale(x[0]).uhat([1, -301]), [9.0])
    n = jnp.array([1, 5, 2**41 + 1])
    assert_allclose(jax.vmap(basis.uhat)(n).T, basis.uhat(n), rtol=1e-12)


def test_out_of_range_is_an_error_or_nan(basis):
    for functions, x, name in ((basis.u, 100.001, "tau"), (basis.v, -10.001, "omega")):
        for bad in (x, np.nan, np.full(2000, x)):
            with pytest.raises(ValueError, match=f"{name} = .* is outside"):
                functions(bad)
        assert np.isnan(jax.jit(functions)(x)).all()
        assert np.isnan(jax.grad(functions[0])(x))
        with pytest.raises(TypeError, match="must be real"):
            functions(1j)


@pytest.mark.parametrize(("statistics", "n"), [("F", 2), ("F", 1.5), ("B", [0, 3])])
def test_wrong_parity_explains_reduced_frequencies(bases, statistics, n):
    with pytest.raises(ValueError, match=r"(wrong parity|not an integer).*iπn/β"):
        bases[statistics].uhat(n)
    assert np.isnan(jax.jit(bases[statistics].uhat)(jnp.array(n))).any()


@pytest.mark.parametrize("n", [2**70 + 1, 2**63 + 1, 1e17, np.inf, 1j])
def test_unrepresentable_frequencies_are_refused(basis, n):
    with pytest.raises((TypeError, ValueError), match=r"64|dtype"):
        basis.uhat(n)


def test_large_frequencies_do_not_wrap_in_single_precision(basis):
    n = 2**40 + 1 + 2 * np.arange(1500)
    expected = np.asarray(basis[:20].uhat(n))
    with jax.enable_x64(False):
        values = irjax.FiniteTempBasis("F", BETA, WMAX, 1e-6)[:20].uhat(n)
    assert values.dtype == np.complex64
    assert_allclose(values, expected, rtol=1e-5)
