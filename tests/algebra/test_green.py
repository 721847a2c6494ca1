import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from irjax import FiniteTempBasis, MatsubaraSampling, TauSampling, dyson, free_green
from tests.support.bases import BASES, BETA
from tests.support.poles import pole_on_default_times, pole_tau
from tests.support.transformations import (
    assert_close,
    check_lowering,
    check_transformations,
    quick_jit,
    random_complex,
)

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(scope="module")
def basis():
    return FiniteTempBasis("F", BETA, 10.0, 1e-6)


@given(st.integers(0, 1000), st.booleans())
def test_free_green_is_the_sum_over_eigenstates(basis, seed, real):
    h, x = (
        m.real if real else m for m in random_complex(np.random.default_rng(seed), 2, 3, 3)
    )
    h, s = (h + h.conj().T) / 2, np.eye(3) + x @ x.conj().T
    levels, c = scipy.linalg.eigh(h, s)
    tau, wn = TauSampling(basis), MatsubaraSampling(basis)
    for sampling, diagonal in (
        (tau, pole_on_default_times(tau, levels - 0.3)),
        (wn, 1 / (1j * np.asarray(wn.frequencies)[:, None] + 0.3 - levels)),
    ):
        g = free_green(sampling, h, mu=0.3, overlap=s)
        assert_close(g, np.einsum("ia,pa,ja->pij", c, diagonal, c.conj()), 1e-13)
        assert np.isrealobj(g) == (real and sampling is tau)


def test_levels_across_the_window_at_low_temperature():
    tau = TauSampling(FiniteTempBasis("F", 1e3, 1e2, 1e-6))
    levels = np.array([-100.0, -3.0, 0.0, 1e-3, 100.0])
    g = free_green(tau, levels[:, None, None])[..., 0, 0]
    assert_close(g, pole_on_default_times(tau, levels), 1e-13)


@pytest.mark.parametrize("name", BASES)
def test_any_basis_and_either_statistics(name):
    basis = BASES[name]()
    sign = (-1) ** basis.uhat.zeta
    g = free_green(TauSampling(basis, [0.0, 1.0, BETA, -1.0]), 0.7)
    exact = -np.exp(-0.7 * np.array([0, 1, BETA, BETA - 1])) / (
        1 - sign * np.exp(-0.7 * BETA)
    )
    assert_close(g, exact * [1, 1, 1, sign], 1e-13)


def test_derivatives_at_degenerate_levels(basis):
    a, b = np.array([[0, 1j], [-1j, 0.3]]), np.array([[1.0, 0.5], [0.5, 0]])

    def f(x):
        tau = TauSampling(basis[:3].rescale(x[2]))
        return free_green(tau, 0.2 * np.eye(2) + x[0] * a, overlap=np.eye(2) + x[1] * b)

    check_transformations(f, [0.0, 0.0, BETA])
    check_lowering(f, jnp.array([0.0, 0.0, BETA]))


def test_gradient_in_a_complex_hamiltonian_is_hermitian(basis):
    h, before_zero = (
        np.array([[0.5, 1 + 0.3j], [1 - 0.3j, -0.2]]),
        TauSampling(basis, [-0.0]),
    )
    gradient = quick_jit(jax.grad(lambda h: jnp.trace(free_green(before_zero, h)[0]).real))(
        h
    )
    levels, c = np.linalg.eigh(h)
    slopes = -BETA / (2 * np.cosh(BETA * levels / 2)) ** 2
    assert_close(gradient, (c * slopes @ c.conj().T).T, 1e-11)


def test_complex_hamiltonian_on_the_half_axis_warns(basis):
    with pytest.warns(RuntimeWarning, match="positive_only"):
        free_green(MatsubaraSampling(basis, positive_only=True), [[0, 1j], [-1j, 0]])


def test_traced_times(basis):
    slope = jax.jit(jax.grad(lambda t: free_green(TauSampling(basis, t), 0.7)[0]))(
        np.ones(1)
    )
    assert_close(slope, -0.7 * pole_tau(BETA, [1.0], np.array([0.7]))[0], 1e-12)


def test_dyson_equals_the_larger_system_that_sigma_stands_for(basis):
    wn, rng = MatsubaraSampling(basis), np.random.default_rng(0)
    h = random_complex(rng, len(wn.wn), 3, 3)  # as many k as frequencies
    h = h + h.conj().swapaxes(1, 2)
    h[:, 2], h[:, :, 2] = [0.4, 0.5, -0.2], [0.4, 0.5, -0.2]
    bath = free_green(wn, -0.2, mu=0.1)
    sigma = bath[:, None, None] * np.outer([0.4, 0.5], [0.4, 0.5])
    whole = free_green(wn, h, mu=0.1)
    assert_close(dyson(wn, h[:, :2, :2], sigma, mu=0.1), whole[..., :2, :2], 1e-13)
    z = 1j * np.asarray(wn.frequencies)
    assert_close(dyson(wn, 0.3, bath, overlap=2), 1 / (2 * z - 0.3 - bath), 1e-15)


def test_bad_input(basis):
    tau, wn, eye = TauSampling(basis), MatsubaraSampling(basis), np.eye(2)
    bosonic = MatsubaraSampling(FiniteTempBasis("B", BETA, 10.0, 1e-6))
    for call, error, message in [
        (
            lambda: free_green(tau, 9 * eye, mu=-2),
            ValueError,
            "lies 11 from mu.*larger wmax",
        ),
        (lambda: free_green(tau, np.tri(2)), ValueError, "Hermitian"),
        (lambda: free_green(tau, 1e-9 * np.tri(2)), ValueError, "Hermitian"),
        (lambda: dyson(wn, free_green(wn, eye), 0), ValueError, "not G₀"),
        (lambda: free_green(tau, eye, overlap=-eye), ValueError, "positive definite"),
        (lambda: free_green(wn, np.ones(4)), ValueError, r"h\[..., None, None\]"),
        (lambda: free_green(wn, eye, overlap=1.0), ValueError, "must match"),
        (lambda: free_green(wn, eye, mu=[1, 2]), ValueError, "one real number"),
        (lambda: free_green(bosonic, 0.0), ValueError, "no level may lie at mu"),
        (lambda: free_green(basis, 0.0), TypeError, "TauSampling or MatsubaraSampling"),
        (lambda: dyson(wn, eye, wn.frequencies), ValueError, "sigma has shape"),
        (lambda: dyson(wn, 0.0, np.ones(3)), ValueError, "sigma has shape"),
        (lambda: dyson(tau, 0.0, tau.tau), TypeError, "MatsubaraSampling"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert np.isnan(jax.jit(free_green)(tau, 11.0)).all()
