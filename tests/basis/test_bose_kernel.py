import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import irjax
from irjax import FiniteTempBasis, RegularizedBoseKernel
from tests.support.transformations import assert_close


def bose_basis(beta, wmax, eps=None):
    return FiniteTempBasis("B", beta, wmax, eps, kernel=RegularizedBoseKernel(beta * wmax))


def kernel(beta, tau, omega):
    distance = np.where(omega > 0, tau[:, None], beta - tau[:, None])
    return abs(omega) * np.exp(-distance * abs(omega)) / -np.expm1(-beta * abs(omega))


@pytest.mark.parametrize(("beta", "wmax"), [(5.0, 2.0), (0.01, 0.01), (1e3, 1e4)])
def test_expansion_reproduces_the_kernel_and_its_transform(beta, wmax):
    basis = bose_basis(beta, wmax)
    tau = beta * np.array([0, 1e-7, 0.01, 0.5, 0.875, 1])
    omega = wmax * np.array([-1, -0.3, -1e-6, 1e-3, 0.7])
    s_v = np.asarray(basis.s)[:, None] * np.asarray(basis.v(omega))
    assert_close(np.asarray(basis.u(tau)).T @ s_v, kernel(beta, tau, omega), 1e-14)
    n = np.array([0, 2, -40, 10**7])
    expected = omega / (omega - 1j * np.pi * n[:, None] / beta)
    assert_close(np.asarray(basis.uhat(n)).T @ s_v, expected, 1e-9 if beta > 10 else 1e-14)


def test_dimensionless_kernel_and_singular_values():
    k = RegularizedBoseKernel(10.0)
    x, weights = np.polynomial.legendre.leggauss(60)
    matrix = np.asarray(k(x[:, None], x))
    assert_close(matrix, kernel(10.0, 5 * (x + 1), x), 1e-14)
    assert k(0.3, 0.0) == pytest.approx(0.1)
    s = np.linalg.svd(np.sqrt(np.outer(weights, weights)) * matrix, compute_uv=False)
    assert_allclose(irjax.compute_sve(k, 1e-8).s, s[s >= 1e-8 * s[0]], rtol=1e-7)


def test_rescaling_equals_building_anew():
    assert_allclose(
        bose_basis(5.0, 2.0).rescale(20.0).s, bose_basis(20.0, 0.5).s, rtol=1e-15
    )


@given(st.sampled_from([1e-4, 10.0, 1e7]), st.floats(0, 1))
def test_default_samplings_are_well_conditioned_at_any_size(lambda_, fraction):
    basis = bose_basis(1.0, lambda_)
    basis = basis[: max(1, round(fraction * basis.size))]
    assert irjax.TauSampling(basis)._plan.fit_cond < 3
    assert irjax.MatsubaraSampling(basis)._plan.fit_cond < 3


def test_dlr_has_the_functions_of_this_kernel():
    basis, poles = bose_basis(5.0, 2.0), np.array([-1.5, 0.0, 0.7])
    dlr, tau = irjax.DiscreteLehmannRepresentation(basis, poles), np.array([0.0, 1.0])
    assert_close(dlr.u(tau).T, -kernel(5.0, tau, poles + 1e-300), 1e-15)
    assert_close(dlr.uhat(0), -np.ones(3), 1e-15)
    assert_close(dlr.to_IR(np.eye(3)).T @ basis.uhat(4), dlr.uhat(4), 1e-14)


def test_fermions_and_mixed_kernels_are_refused():
    k = RegularizedBoseKernel(10.0)
    sve = irjax.compute_sve(k)
    assert isinstance(
        FiniteTempBasis("B", 5, 2, sve_result=sve).kernel, RegularizedBoseKernel
    )
    with pytest.raises(ValueError, match="bosons only"):
        FiniteTempBasis("F", 5, 2, kernel=k)
    with pytest.raises(ValueError, match="bosons only"):
        irjax.FiniteTempBasisSet(5, 2, sve_result=sve)
    with pytest.raises(ValueError, match="Leave one of them out"):
        FiniteTempBasis("B", 5, 2, kernel=irjax.LogisticKernel(10), sve_result=sve)
