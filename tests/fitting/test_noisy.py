import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irjax
from irjax import FiniteTempBasis, MatsubaraSampling, TauSampling, fit_noisy
from tests.support.bases import AUGMENTED, BASES, BETA, POLES
from tests.support.poles import pole_iw, pole_l, pole_tau
from tests.support.samplings import dense_matrix
from tests.support.transformations import (
    assert_close,
    check_lowering,
    check_transformations,
    random_complex,
)

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(scope="module")
def basis():
    return FiniteTempBasis("F", BETA, 2.5, max_size=6)


@pytest.fixture(scope="module")
def tau(basis):
    return TauSampling(basis, np.linspace(0, BETA, 12))


def lagrange(a, b, covariance, penalty, c, d):
    """The normal equations with multipliers: coefficients, their covariance, and χ²."""
    weight = np.linalg.inv(covariance)
    normal = a.conj().T @ weight @ a + np.diag(penalty)
    inverse = np.linalg.inv(np.block([[normal, c.conj().T], [c, np.zeros((len(c),) * 2)]]))
    x = (inverse @ np.r_[a.conj().T @ weight @ b, d])[: len(normal)]
    chi2 = (a @ x - b).conj() @ weight @ (a @ x - b)
    return x, inverse[: len(normal), : len(normal)], chi2.real


@pytest.mark.parametrize("kind", ["tau", "wn", "half wn"])
def test_equals_the_normal_equations(basis, tau, kind):
    rng = np.random.default_rng(0)
    n = np.arange(1, 24, 2) - 12 * (kind == "wn")
    sampling = tau if kind == "tau" else MatsubaraSampling(basis, n, kind == "half wn")
    a, g_l = dense_matrix(sampling), pole_l(basis, POLES)[:, 0]
    values = a @ g_l + 0.01 * (
        rng.normal(size=12) if kind == "tau" else random_complex(rng, 12)
    )
    b = values
    if kind == "half wn":
        a, b = np.r_[a.real, a.imag], np.r_[b.real, b.imag]
    root = random_complex(rng, len(a), 50) if kind == "wn" else rng.normal(size=(len(a), 50))
    covariance, row = 1e-5 * root @ root.conj().T, np.asarray(basis.u([1.0])).T

    fit = fit_noisy(
        sampling,
        values,
        covariance=covariance,
        regularization=0.5,
        moments=[1.0],
        constraints=(row, [-0.47]),
    )
    c = np.vstack([basis.u(0.0) + basis.u(BETA), row])
    expected = lagrange(a, b, covariance, 0.5 / np.asarray(basis.s) ** 2, c, [-1, -0.47])
    for actual, exact in zip(
        (fit.coefficients, fit.covariance, fit.chi2), expected, strict=True
    ):
        assert_close(actual, exact, 1e-11)
    hat = a @ expected[1] @ a.conj().T @ np.linalg.inv(covariance)
    assert fit.dof == pytest.approx((len(a) - np.trace(hat).real) * (1 + (kind == "wn")))


@pytest.mark.parametrize("positive_only", [False, True])
def test_covariance_and_chi2_describe_the_scatter_of_repeated_fits(positive_only):
    basis, rng = FiniteTempBasis("B", BETA, 2.5, max_size=6), np.random.default_rng(1)
    wn = MatsubaraSampling(
        basis, np.arange(0 if positive_only else -14, 16, 2), positive_only
    )
    errors, g_l = 1e-3 * (1 + np.abs(wn.wn)), pole_l(basis, POLES)[:, :1]
    noise = errors[:, None] * random_complex(rng, len(errors), 20000)
    fit = fit_noisy(wn, dense_matrix(wn) @ g_l + noise, errors=errors)
    assert_allclose(fit.dof, 9 if positive_only else 18)
    assert_allclose(fit.chi2.mean(), fit.dof[0], rtol=0.01)
    values, bars = np.asarray(wn.evaluate(fit.coefficients)), fit.error_bars(wn)
    assert_close(bars[:, 7], values.real.std(axis=1) + 1j * values.imag.std(axis=1), 0.02)
    scatter = np.asarray(fit.coefficients).real.var(axis=1)
    assert_allclose(scatter, np.diag(fit.covariance).real, rtol=0.04)


def test_errors_of_each_element_of_a_matrix(basis, tau):
    rng = np.random.default_rng(2)
    errors = rng.uniform(0.01, 0.1, (2, 12, 2))
    g = pole_tau(BETA, tau.tau, POLES) * np.eye(2)[:, None] + errors * rng.normal(
        size=(2, 12, 2)
    )
    fit = fit_noisy(tau, g, axis=-2, errors=errors, moments=[np.eye(2)])
    bars = fit.error_bars(tau)
    rule = np.asarray(basis.u(0.0) + basis.u(BETA))[None]
    for i, j in np.ndindex(2, 2):
        problem = (
            g[i, :, j],
            np.diag(errors[i, :, j] ** 2),
            np.zeros(6),
            rule,
            [-float(i == j)],
        )
        actual = fit.coefficients[i, :, j], fit.covariance[i, j], fit.chi2[i, j]
        for value, exact in zip(actual, lagrange(dense_matrix(tau), *problem), strict=True):
            assert_close(value, exact, 1e-11)
        u = dense_matrix(tau)
        assert_close(bars[i, :, j], np.diag(u @ fit.covariance[i, j] @ u.T) ** 0.5, 1e-12)


def test_real_elements_of_complex_data_count_once(tau):
    g = pole_tau(BETA, tau.tau, POLES) * np.array([1, 1 + 1j])
    fit = fit_noisy(tau, g, errors=np.array([[1e-3, 2e-3]]))
    assert_allclose(fit.dof, [6, 12])
    assert fit.covariance.shape == (2, 6, 6)


def test_error_bars_survive_where_the_covariance_does_not():
    ir, times = FiniteTempBasis("F", BETA, 2.5, 1e-10), np.linspace(0, BETA, 200)
    g, bars = pole_tau(BETA, times, POLES)[:, 0], []
    for basis in (ir, irjax.DiscreteLehmannRepresentation(ir)):
        fit = fit_noisy(TauSampling(basis, times), g, errors=1e-3)
        bars.append(fit.error_bars(TauSampling(basis)))
    assert_allclose(*bars, rtol=1e-2)
    with pytest.warns(RuntimeWarning, match="lost to rounding"):
        assert fit.covariance.shape == (ir.size, ir.size)


def test_data_that_leaves_g_open_warns():
    basis = FiniteTempBasis("F", 50.0, 10.0)
    tau, wn = (
        TauSampling(basis, np.linspace(0, 50, 301)),
        MatsubaraSampling(basis, range(1, 400, 2)),
    )
    with pytest.warns(RuntimeWarning, match=r"leaves G.* open.*Give regularization"):
        fit_noisy(tau, pole_tau(50.0, tau.tau, POLES)[:, 0], errors=1e-3)
    with pytest.warns(RuntimeWarning, match=r"leaves G.* open.*positive_only=True"):
        fit_noisy(wn, pole_iw(basis, wn.wn, POLES)[:, 0], errors=1e-4, regularization=0.05)


def test_self_energy_from_10001_noisy_times_has_the_right_tail():
    """The Hubbard atom at half filling, where Σ = U²/(4iν), with U = 2."""
    basis, times = FiniteTempBasis("F", 50.0, 4.0), np.linspace(0, 50, 10001)
    exact = pole_tau(50.0, times, np.array([-1.0, 1.0])).mean(axis=1)
    g = exact + 1e-3 * np.random.default_rng(3).normal(size=10001)
    tau, wn = TauSampling(basis, times), MatsubaraSampling(basis, [21, 201, 2001, 20001])
    fit = fit_noisy(tau, g, errors=1e-3, regularization=0.01, moments=[1.0, 0.0, 1.0])
    assert fit.chi2 == pytest.approx(float(fit.dof), abs=4 * 20000**0.5)
    assert np.abs(tau.evaluate(fit.coefficients) - exact).max() < 2e-4
    assert irjax.diagnose(basis, fit.coefficients)

    z = 1j * np.asarray(wn.frequencies)
    assert np.all(
        np.abs(z * (z - 1 / wn.evaluate(fit.coefficients)) - 1) < [0.01, 0.03, 0.01, 0.001]
    )
    assert np.abs(z * (z - 1 / wn.evaluate(tau.fit(g))) - 1)[-1] > 100
    pulls = (fit.coefficients - pole_l(basis, np.array([-1.0, 1.0])).mean(axis=1)) ** 2
    assert (pulls / np.diag(fit.covariance)).max() < 16


@pytest.mark.parametrize("name", ["dlr", "legendre", "constant"])
def test_other_bases(name):
    basis = {**BASES, **AUGMENTED}[name]()
    wn = MatsubaraSampling(basis, np.arange(1, 200, 2), positive_only=True)
    exact = pole_iw(basis, wn.wn, POLES)[:, 0] + (name == "constant")
    g = exact + 1e-5 * random_complex(np.random.default_rng(4), 100)
    weight = None if name == "legendre" else 0.1
    fit = fit_noisy(wn, g, errors=1e-5, regularization=weight, moments=[1.0])
    assert np.abs(wn.evaluate(fit.coefficients) - exact).std() < 4e-6
    assert irjax.moments(basis, fit.coefficients, 1)[0] == pytest.approx(1, abs=1e-12)


@pytest.mark.long
def test_under_transformations(basis):
    g = pole_tau(BETA, BETA * np.linspace(0, 1, 4), POLES)[:, 0]

    def f(x):
        fit = fit_noisy(
            TauSampling(basis[:4].rescale(x[0])),
            g * x[1],
            errors=0.01 * (x[1] + np.arange(4)),
            regularization=x[2],
            moments=[x[1]],
        )
        return jnp.hstack([fit.coefficients, fit.covariance[1], fit.chi2, fit.dof])

    check_transformations(f, [BETA, 0.9, 0.3])
    check_lowering(f, jnp.array([BETA, 0.9, 0.3]))


def test_error_bars_of_a_batch_from_vmap(tau):
    g = pole_tau(BETA, tau.tau, POLES).T
    fits = jax.jit(jax.vmap(lambda e: fit_noisy(tau, g, axis=1, errors=e)))(
        np.array([1e-3, 2e-3, 3e-3])
    )
    one = fit_noisy(tau, g, axis=1, errors=1e-3).error_bars(tau)
    assert_close(fits.error_bars(tau), np.multiply.outer([1, 2, 3], one), 1e-12)


def test_misfit_warns(tau):
    with pytest.warns(RuntimeWarning, match="misses the data"):
        fit_noisy(tau, pole_tau(BETA, tau.tau, np.array([9.0]))[:, 0], errors=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either errors or covariance"),
        ({"errors": 1, "covariance": np.eye(12)}, "either errors or covariance"),
        ({"errors": np.arange(12)}, "positive and finite"),
        ({"errors": np.ones(5)}, "each of the 12 points"),
        ({"errors": 1j}, "must be real"),
        ({"covariance": np.ones((12, 12))}, "positive definite"),
        ({"covariance": np.eye(12) + 0.01 * np.tri(12)}, "symmetric"),
        ({"covariance": np.eye(5)}, r"must be \(12, 12\)"),
        ({"errors": 1, "regularization": -1}, "must be positive"),
        ({"errors": 1, "moments": 1.0}, "must be a list"),
        ({"errors": 1, "moments": [np.eye(2)]}, "shape of the data"),
        ({"errors": 1, "moments": [1 + 0j]}, "must be too"),
        ({"errors": 1, "moments": [1.0, None]}, "can be skipped"),
        ({"errors": 1, "moments": [np.nan]}, "NaN"),
        ({"errors": 1, "constraints": (np.ones((1, 5)), [1])}, r"must be \(1, 6\)"),
        ({"errors": 1, "constraints": (np.ones((2, 6)), [1, 2])}, "depend on one another"),
        ({"errors": 1, "constraints": (np.eye(6), np.ones(6))}, "nothing to fit"),
    ],
)
def test_bad_input(tau, options, message):
    with pytest.raises(ValueError, match=message):
        fit_noisy(tau, np.zeros(12), **options)


def test_undetermined_fit_is_an_error_or_nan(basis):
    with pytest.raises(ValueError, match=r"too few points.*regularization"):
        fit_noisy(TauSampling(basis, [1.0]), [0.0], errors=1)
    crowded = TauSampling(basis, 2 + 1e-6 * np.arange(12))
    with pytest.raises(ValueError, match=r"condition number.*regularization"):
        fit_noisy(crowded, np.zeros(12), errors=1)
    assert np.isnan(jax.jit(lambda e: fit_noisy(crowded, np.ones(12), errors=e).chi2)(1.0))
