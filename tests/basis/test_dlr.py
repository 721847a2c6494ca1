import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import irjax
from irjax import FiniteTempBasis, MatsubaraSampling, TauSampling
from irjax.dlr import DiscreteLehmannRepresentation as DLR
from tests.support.poles import (
    pole_iw,
    pole_l,
    pole_on_default_times,
    pole_tau,
    poles_across,
)
from tests.support.transformations import assert_close, check_lowering, check_transformations

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(scope="module")
def basis():
    return FiniteTempBasis("F", 100.0, 1.0, 1e-15)


def test_semicircle(basis):
    angles = np.pi * np.arange(1, 4000) / 4000
    g_l = pole_l(basis, np.cos(angles)) @ (np.sin(angles) ** 2 / 2000)
    dlr = DLR(basis)
    c = dlr.from_IR(g_l)
    assert np.abs(dlr.to_IR(c) - g_l).max() < 1e-14
    z = np.array([[0.5j, 3 + 1j], [-2 + 0.5j, 0.3 + 2j]])
    assert_close(dlr.evaluate(c, z), 2 * (z - np.sqrt(z - 1) * np.sqrt(z + 1)), 1e-11)
    assert np.array_equal(dlr.poles, basis.default_omega_sampling_points())


@given(
    st.sampled_from("FB"), st.sampled_from([1e-4, 10, 1e5]), st.sampled_from([1e-6, 1e-15])
)
def test_g_is_reproduced_to_the_accuracy_of_the_basis(statistics, lambda_, eps):
    basis = FiniteTempBasis(statistics, 10.0, lambda_ / 10, eps)
    dlr, omega = DLR(basis), poles_across(basis)
    c = np.asarray(dlr.from_IR(pole_l(basis, omega))).T
    tau, n = np.linspace(0, 10, 17), basis.default_matsubara_sampling_points()
    for name, x, exact in [
        ("u", tau, pole_tau(10.0, tau, omega)),
        ("uhat", n, pole_iw(basis, n, omega)),
    ]:
        in_ir = pole_l(basis, omega).T @ np.asarray(getattr(basis, name)(x))
        accuracy = np.abs(in_ir.T - exact).max() / np.abs(exact).max() + 1e-15
        assert_close((c @ np.asarray(getattr(dlr, name)(x))).T, exact, 3 * accuracy)


@pytest.mark.parametrize("statistics", "FB")
def test_own_poles_are_the_closed_forms_in_the_order_given(statistics):
    basis, poles = FiniteTempBasis(statistics, 10.0, 2.0, 1e-6), np.array([0.5, -2.0, 0.003])
    dlr, tau = DLR(basis, poles), np.array([0.0, 3.0, 10.0])
    n = np.array([-4, 0, 2**40]) + (statistics == "F")
    assert dlr.sampling_points.tolist() == poles.tolist()
    assert_close(dlr.u(tau).T, pole_tau(10.0, tau, poles), 1e-15)
    assert_close(dlr.u.deriv(2)(tau).T, poles**2 * pole_tau(10.0, tau, poles), 1e-15)
    assert_allclose(dlr.uhat(n).T, pole_iw(basis, n, poles), rtol=1e-14)
    assert_close(dlr.to_IR(np.eye(3)), pole_l(basis, poles), 1e-14)
    assert_close(dlr.from_IR(pole_l(basis, poles).T, axis=1), np.eye(3), 1e-14)


@pytest.mark.parametrize("pole", [0.0, 1e-200, -1e-9, 0.019, 0.021])
def test_bosonic_pole_near_zero_at_zero_frequency(pole):
    with mpmath.workdps(60):
        exact = mpmath.taylor(
            lambda w: -mpmath.tanh(5 * w) / w, pole + mpmath.mpf("1e-40"), 2
        )
    basis = FiniteTempBasis("B", 10.0, 2.0, 1e-6)
    assert DLR(basis, [pole]).uhat(0)[0] == pytest.approx(float(exact[0]), rel=1e-15)
    assert_allclose(
        _taylor_at_zero_frequency(basis, pole), np.array(exact, float), 1e-11, 1e-30
    )


@jax.jit
def _taylor_at_zero_frequency(basis, pole):
    def f(pole):
        return DLR(basis, [pole]).uhat(0)[0].real

    return jnp.stack([f(pole), jax.grad(f)(pole), jax.hessian(f)(pole) / 2])


def test_more_poles_than_functions_or_nearly_equal_ones_still_reproduce_g(basis):
    poles = np.r_[basis.default_omega_sampling_points(), 1e-13, -1e-13, 0.3]
    dlr, g_l = DLR(basis, poles), pole_l(basis, np.array([-0.7, 0.0, 0.2]))
    assert_close(dlr.to_IR(dlr.from_IR(g_l)), g_l, 1e-13)
    assert np.isnan(
        jax.jit(jax.grad(lambda p: DLR(basis, p).from_IR(g_l).sum()))(poles)
    ).all()

    times = np.asarray(FiniteTempBasis("F", 100.0, 3.0).default_tau_sampling_points())
    sampling, g = TauSampling(dlr, times), pole_tau(100.0, times, np.array([0.2]))
    with pytest.warns(RuntimeWarning, match="Poles are nearly dependent"):
        assert_close(sampling.evaluate(sampling.fit(g)), g, 1e-13)


@pytest.mark.parametrize("eps", [1e-8, None])
def test_stable_in_a_self_consistent_loop(eps):
    """Second-order theory on the Bethe lattice, long after it has converged."""
    basis = FiniteTempBasis("F", 200.0, 20.0, eps)

    @jax.jit
    def solve(tau, wn):
        def step(_, g):
            g_tau = tau.evaluate(wn.fit(g))
            sigma = wn.evaluate(tau.fit(-2 * g_tau**2 * tau.reflect(g_tau)))
            return (g + 1 / (1j * wn.frequencies + 0.2 - g - sigma)) / 2

        return jax.lax.fori_loop(0, 2000, step, 1 / (1j * wn.frequencies + 1j))

    with_ir, with_dlr = (
        solve(TauSampling(b), MatsubaraSampling(b, positive_only=True))
        for b in (basis, DLR(basis))
    )
    assert_close(with_dlr, with_ir, 100 * eps if eps else 1e-12)
    assert np.diff(DLR(basis).poles).min() > 0.5 / 200


def test_bath_is_found_by_gradient_descent():
    basis = FiniteTempBasis("F", 10.0, 2.0, 1e-8)
    g_l = pole_l(basis, np.array([-0.8, 0.5])) @ np.array([0.3, 0.7])

    def loss(poles):
        bath = DLR(basis, poles)
        return jnp.sum((bath.to_IR(bath.from_IR(g_l)) - g_l) ** 2)

    def descend(_, poles):
        return poles - 2 * jax.grad(loss)(poles)

    poles = jax.lax.fori_loop(0, 3000, descend, jnp.array([-0.3, 1.0]))
    assert_allclose(poles, [-0.8, 0.5], atol=1e-8)


@pytest.mark.long
def test_under_transformations():
    basis = FiniteTempBasis("B", 10.0, 2.0, max_size=8)
    g_l = pole_l(basis, np.array([0.3]))[:, 0]

    def f(x):
        warm = basis.rescale(x[0])
        own, default = DLR(warm, x[1:]), DLR(warm)
        c = own.from_IR(g_l)
        at_z = default.evaluate(default.from_IR(g_l), x[1] + 1j)
        return jnp.hstack([c, own.u(-3.0), own.uhat(2), own.evaluate(c, 0.0), at_z])

    check_transformations(f, [9.0, -0.4, 0.9])
    check_lowering(f, jnp.array([9.0, -0.4, 0.9]))


def test_gradient_with_respect_to_the_whole_object_is_complete_or_nan():
    dlr = DLR(FiniteTempBasis("F", 10.0, 2.0, 1e-6), [0.3])
    whole = jax.jit(jax.grad(lambda d: d.uhat(1)[0].real))(dlr)
    assert whole.poles[0] == pytest.approx((1 / (0.1j * np.pi - 0.3) ** 2).real)
    frozen = jax.jit(jax.grad(lambda s: s.evaluate(np.ones(1))[0]))(TauSampling(dlr))
    assert np.isnan(frozen.basis.poles).all()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda b: DLR(b, [0.5, 1.01]), ValueError, "1.01 is outside.*larger wmax"),
        (lambda b: DLR(b, [np.nan]), ValueError, "outside"),
        (lambda b: DLR(b, [0.0, -0.0]), ValueError, "more than once"),
        (lambda b: DLR(b, []), ValueError, "at least one"),
        (lambda b: DLR(b, [0.1j]), TypeError, "must be real"),
        (lambda b: DLR(irjax.LegendreBasis("F", 1, 3)), TypeError, "FiniteTempBasis"),
        (lambda b: DLR(b)[:3], TypeError, "cannot be cut short"),
        (lambda b: DLR(b, [0.1]).to_IR(np.ones(40)), ValueError, "1 poles"),
        (lambda b: DLR(b).evaluate(np.ones(40), [1, 3]), TypeError, "got integers"),
        (lambda b: DLR(b).evaluate(np.ones(3), 1j), ValueError, "40 poles"),
    ],
)
def test_bad_input(basis, make, error, message):
    with pytest.raises(error, match=message):
        make(basis)


def test_traced_pole_outside_the_window_gives_nan(basis):
    values = jax.jit(lambda poles: DLR(basis, poles).uhat(1))(np.array([0.5, 1.01]))
    assert np.isnan(values).tolist() == [False, True]


@pytest.mark.usefixtures("single_precision")
def test_single_precision():
    dlr = DLR(FiniteTempBasis("F", 100.0, 1.0, 1e-6))
    tau, wn, omega = TauSampling(dlr), MatsubaraSampling(dlr), np.array([-0.9, 0.01])
    g = tau.evaluate(wn.fit(pole_iw(dlr, wn.wn, omega)))
    assert g.dtype == np.complex64
    assert_close(g, pole_on_default_times(tau, omega), 2e-5)
