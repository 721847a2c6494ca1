import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from irjax import FiniteTempBasis, MatsubaraSampling, TauSampling, Transform
from irjax import finite_temp_bases as both_bases
from tests.support.poles import pole_iw, pole_on_default_times, poles_across
from tests.support.samplings import KINDS, coefficients, dense_matrix, make_sampling
from tests.support.transformations import (
    assert_close,
    check_lowering,
    check_transformations,
    random_complex,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*not its own mirror")


@pytest.mark.parametrize("statistics", "FB")
@pytest.mark.parametrize("positive_only", [False, True])
@pytest.mark.parametrize(
    ("lambda_", "bound"),
    [(1e-4, 1e-14), (10, 1e-14), (1e5, 3e-13), (1e7, 1e-11), (1e8, 3e-11), (1e9, 1e-10)],
)
def test_single_poles_across_the_window(statistics, positive_only, lambda_, bound):
    basis = FiniteTempBasis(statistics, 1e3, lambda_ / 1e3, 1e-15)
    tau, wn = TauSampling(basis), MatsubaraSampling(basis, positive_only=positive_only)
    omega = poles_across(basis)
    g_iw, g_tau = pole_iw(basis, wn.wn, omega), pole_on_default_times(tau, omega)
    assert np.abs(Transform(wn, tau)(g_iw) - g_tau).max() <= bound
    assert np.abs(tau.evaluate(wn.fit(g_iw)) - g_tau).max() <= bound
    assert np.abs(Transform(tau, wn)(g_tau) - g_iw).max() <= 1e-14 * basis.beta


@pytest.mark.parametrize("lambda_", [10, 1e5, 1e9])
def test_single_precision(lambda_):
    with jax.enable_x64(False):
        basis = FiniteTempBasis("F", 1e3, lambda_ / 1e3, 1e-6)
        wn, omega = MatsubaraSampling(basis), poles_across(basis)
        g_tau = Transform(wn, TauSampling(basis))(pole_iw(basis, wn.wn, omega))
    assert g_tau.dtype == np.complex64
    exact = pole_on_default_times(TauSampling(basis), omega)
    truncated = Transform(wn := MatsubaraSampling(basis), TauSampling(basis))(
        pole_iw(basis, wn.wn, omega)
    )
    assert np.abs(g_tau - truncated).max() < 2e-6
    assert np.abs(g_tau - exact).max() < 1e-5


@pytest.mark.parametrize(("first", "second"), list(itertools.product(KINDS, KINDS[::2])))
def test_equals_fit_then_evaluate(first, second):
    basis = both_bases(10.0, 1.0, 1e-5)[len(first + second) % 2]
    source, target = make_sampling(first, basis), make_sampling(second, basis)
    g_l = coefficients(source, np.random.default_rng(0), 2)
    values = Transform(source, target)((dense_matrix(source) @ g_l).T, axis=1)
    assert_close(values.T, dense_matrix(target) @ g_l, 1e-12)


def test_statistics_may_change_only_on_positive_times():
    fermionic, bosonic = both_bases(10.0, 1.0, 1e-5)
    wn = MatsubaraSampling(bosonic)
    for kind in ("tau", "own tau"):
        tau = make_sampling(kind, fermionic)
        assert_close(Transform(tau, wn)(np.ones(len(tau.tau))), 10.0 * (wn.wn == 0), 1e-4)
    for kind in ("centred tau", "wn"):
        with pytest.raises(ValueError, match="differ in statistics"):
            Transform(make_sampling(kind, fermionic), wn)


def test_mismatched_samplings_are_refused():
    basis = FiniteTempBasis("F", 10.0, 1.0)
    tau = TauSampling(basis)
    for other in (
        basis[:5],
        basis.rescale(5.0),
        FiniteTempBasis("F", 10.0, 2.0, max_size=19),
    ):
        with pytest.raises(ValueError, match="same beta, wmax and size"):
            Transform(tau, MatsubaraSampling(other))
    with pytest.raises(TypeError, match="two samplings"):
        Transform(basis, tau)

    @jax.jit
    def traced(beta):
        return Transform(tau, MatsubaraSampling(basis.rescale(beta)))(jnp.ones(19))

    assert np.isfinite(traced(10.0)).all()
    assert np.isnan(traced(5.0)).all()


def round_trip(x, basis, data, positive_only):
    basis = basis.rescale(x[0])
    tau, wn = TauSampling(basis), MatsubaraSampling(basis, positive_only=positive_only)
    g_tau = Transform(wn, tau)(jnp.sin(x[1] * data[: len(wn.wn)]))
    return Transform(tau, wn)(g_tau * tau.reflect(g_tau)) + wn.evaluate(tau.fit(g_tau))


@pytest.mark.parametrize("positive_only", [False, True])
def test_under_transformations(positive_only):
    basis = FiniteTempBasis("B", 10.0, 1.0, 1e-6)
    data = random_complex(np.random.default_rng(1), 11, 2)
    check_transformations(lambda x: round_trip(x, basis, data, positive_only), [9.0, 0.7])


@pytest.mark.parametrize("positive_only", [False, True])
@pytest.mark.parametrize("x64", [False, True])
def test_lowers_for_accelerators(positive_only, x64):
    def loss(x, basis, data):
        values = round_trip(x, basis, data, positive_only)
        return jnp.abs(values).sum() + basis.u.deriv()(x[0]).sum() + basis.v(x[1]).sum()

    with jax.enable_x64(x64):
        basis = FiniteTempBasis("F", 10.0, 1.0, 1e-6)
        check_lowering(jax.value_and_grad(loss), jnp.ones(2), basis, jnp.ones((10, 2)) * 1j)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_a_large_eager_batch_equals_the_compiled_one(imaginary, monkeypatch):
    monkeypatch.setattr("irjax.linalg.contraction._MAPPED_AFRESH", 0)
    basis = FiniteTempBasis("F", 10.0, 4.0)
    tau, wn = TauSampling(basis), MatsubaraSampling(basis)
    real, other = np.random.default_rng(0).normal(size=(2, basis.size, 3, 5))
    x = jnp.asarray(real + imaginary * other)
    for call in (tau.evaluate, tau.fit, wn.evaluate):
        assert (type(call(x)), call(x).dtype) == (type(x), jax.jit(call)(x).dtype)
        assert_close(call(x), jax.jit(call)(x), 1e-13)
