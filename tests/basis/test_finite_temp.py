import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irjax
from irjax import FiniteTempBasis
from tests.support.transformations import check_transformations


@pytest.fixture(scope="module")
def basis():
    return FiniteTempBasis("F", 10, 1, 1e-6)


def test_attributes(basis):
    assert (basis.statistics, basis.beta, basis.wmax, basis.lambda_) == ("F", 10, 1, 10)
    assert (basis.size, basis.shape, basis.kernel.lambda_) == (10, (10,), 10)
    assert basis.accuracy == pytest.approx(5.767e-7, rel=1e-4)
    assert isinstance(basis.s, jax.Array)
    assert_allclose(basis.significance, basis.s / basis.s[0])
    assert_allclose(basis.sve_result.s[:10] * np.sqrt(5), basis.s)


def test_default_points_are_those_of_sparse_ir(basis):
    bosonic = FiniteTempBasis("B", 10, 1, 1e-6)
    assert basis.default_matsubara_sampling_points()[5:].tolist() == [1, 3, 5, 7, 23]
    positive = bosonic.default_matsubara_sampling_points(positive_only=True)
    assert positive.tolist() == [0, 2, 4, 6, 8, 28]
    assert_allclose(basis.default_tau_sampling_points()[:2], [0.11968142, 0.62677363], 1e-7)
    assert_allclose(basis.default_omega_sampling_points()[-2:], [0.786483, 0.95546619], 1e-7)
    assert_allclose(basis.default_tau_sampling_points(3), [0.80680224, 5, 9.19319776], 1e-7)


def test_spare_functions_place_the_points_of_a_full_basis():
    basis = FiniteTempBasis("F", 10, 1)
    assert (basis.size, len(basis.default_matsubara_sampling_points())) == (19, 20)
    with pytest.raises(ValueError, match="at most 20 default points"):
        basis.default_tau_sampling_points(40)


def test_odd_size_has_symmetric_times_with_the_centre():
    basis = FiniteTempBasis("F", 100, 1, 1e-6)
    tau = basis.default_tau_sampling_points()
    assert basis.size % 2 == 1
    assert tau[basis.size // 2] == 50
    assert_allclose(tau + tau[::-1], 100, rtol=1e-15)


def test_slicing_survives_rescaling(basis):
    short = basis[:5].rescale(20.0)
    assert (short.size, short.beta, short.wmax) == (5, 20, 0.5)
    assert short.accuracy == basis.significance[5]
    assert_allclose(short.u(3.0), FiniteTempBasis("F", 20, 0.5, max_size=5).u(3.0))


@pytest.mark.parametrize("index", [3, slice(1, 5), slice(0, 6, 2), slice(0), [0, 1]])
def test_only_leading_slices(basis, index):
    with pytest.raises(IndexError, match=r"basis\[:5\]"):
        basis[index]


def test_expansion_can_be_handed_over(basis):
    sve = irjax.compute_sve(irjax.LogisticKernel(10), n_sv=7)
    assert FiniteTempBasis("B", 5, 2, sve_result=sve).size == 7
    assert FiniteTempBasis("B", 5, 2, 1e-6, sve_result=sve, kernel=sve.kernel).size == 10
    for wrong in ({"sve_result": sve}, {"kernel": sve.kernel}):
        with pytest.raises(ValueError, match="was made for Λ = 10"):
            FiniteTempBasis("F", 5, 3, **wrong)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (("X", 1, 1), ValueError, "'F' for fermions"),
        (("F", 0, 1), ValueError, "beta must be positive"),
        (("F", -1, -1), ValueError, "beta must be positive"),
        (("F", np.inf, 1), ValueError, "beta must be positive and finite"),
        (("F", 1, np.nan), ValueError, "wmax must be positive and finite"),
        (("F", "1", 1), TypeError, "one real number"),
        (("F", [1, 2], 1), TypeError, "one real number"),
        (("F", 1e5, 1e5), ValueError, "Lower beta or wmax"),
        (("F", 1e-3, 1e-3), ValueError, "Raise wmax"),
        (("F", 1, 1, 1e-20), ValueError, "supported range"),
        (("F", 1, 1, 1.0), ValueError, "supported range"),
        (("F", 1, 1, 0), ValueError, "eps must be positive"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        FiniteTempBasis(*arguments)


@pytest.mark.usefixtures("single_precision")
@pytest.mark.parametrize("eps", [None, 1e-7])
def test_fine_eps_quotes_the_fix_for_32_bit_mode(eps):
    with pytest.raises(ValueError, match=r'jax.config.update\("jax_enable_x64", True\)'):
        FiniteTempBasis("F", 10, 1, eps)


def test_traced_beta_is_sent_to_rescale(basis):
    with pytest.raises(TypeError, match="rescale"):
        jax.jit(lambda beta: FiniteTempBasis("F", beta, 1.0).size)(1.0)
    with pytest.raises(ValueError, match="positive"):
        basis.rescale(-1.0)
    assert jnp.isnan(jax.jit(lambda beta: basis.rescale(beta).wmax)(-1.0))


def test_temperature_scan_compiles_once():
    bases, traces = irjax.FiniteTempBasisSet(10.0, 10.0), []

    @jax.jit
    def occupation(bases):
        traces.append(1)
        wn = bases.smpl_wn_f
        return wn.matsubara_sum(1 / (1j * wn.frequencies - 0.2)).real

    for beta in (1.0, 5.0, 30.0):
        expected = 1 / (1 + np.exp(0.2 * beta))
        assert occupation(bases.rescale(beta)) == pytest.approx(expected, abs=1e-13)
        occupation(irjax.FiniteTempBasisSet(beta, 100 / beta))
    assert len(traces) == 1


def test_default_points_under_transformations(basis):
    def points(x):
        b = basis.rescale(x[0])
        return jnp.r_[
            b.default_tau_sampling_points(), b.default_omega_sampling_points(), b.wmax
        ]

    check_transformations(points, [7.0])


def test_kernel_under_transformations():
    kernel = irjax.LogisticKernel(10)
    assert kernel(0.2, -0.3) == pytest.approx(np.exp(1.8) / (1 + np.exp(3)))
    assert irjax.LogisticKernel(1e9)(1.0, -1.0) == 1
    check_transformations(lambda x: kernel(x[0], x[1]), [0.2, 0.0])


def test_gradient_with_respect_to_a_whole_set():
    bases = irjax.FiniteTempBasisSet(10.0, 1.0, 1e-6)

    def f(bases):
        return bases.smpl_tau_b.evaluate(bases.basis_f.uhat(1).imag)[0] * bases.wmax

    whole = jax.jit(jax.grad(f))(bases)
    assert whole.beta == pytest.approx(-f(bases) / 10)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_are_identical(clone):
    bases = irjax.FiniteTempBasisSet(10.0, 1.0, 1e-6)
    other = clone(bases)
    assert jax.tree.structure(other) == jax.tree.structure(bases)
    assert np.array_equal(other.basis_b.u(0.3), bases.basis_b.u(0.3))
    assert np.array_equal(other.smpl_wn_f.fit(bases.tau), bases.smpl_wn_f.fit(bases.tau))


def test_frozen(basis):
    with pytest.raises(AttributeError, match="frozen"):
        basis.beta = 3.0
