import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irjax
from irjax import FiniteTempBasis, MatsubaraSampling, TauSampling
from irjax.augment import (
    AbstractAugmentation,
    AugmentedBasis,
    MatsubaraConst,
    TauConst,
    TauLinear,
)
from tests.support.poles import pole_iw, pole_l, pole_on_default_times
from tests.support.transformations import assert_close, check_transformations

BETA = 5.0


@pytest.fixture(scope="module")
def bosonic():
    return FiniteTempBasis("B", BETA, 2.0, 1e-6)


def test_functions_and_their_transforms(bosonic):
    basis = AugmentedBasis(bosonic, TauConst, TauLinear(BETA))
    tau, n = np.array([0.0, 1.0, -1.0, -0.0, BETA]), np.array([0, 2, -6])
    linear = np.sqrt(3 / BETA) * np.array([-1, -0.6, 0.6, 1, 1])
    assert_close(
        basis.u(tau), np.vstack([np.full(5, BETA**-0.5), linear, bosonic.u(tau)]), 1e-15
    )
    assert_close(basis.u.deriv()[:2](1.0), [0, np.sqrt(12 / BETA**3)], 1e-15)

    x, weights = np.polynomial.legendre.leggauss(40)
    waves = np.exp(0.5j * np.pi * np.outer(x + 1, n)) * weights[:, None] * BETA / 2
    assert_close(basis.uhat(n), np.asarray(basis.u(BETA * (x + 1) / 2)) @ waves, 1e-13)
    for l, alone in enumerate(basis.augmentations):
        assert_close(alone(tau), basis.u[l](tau), 1e-15)
        assert_close(alone.hat(n), basis.uhat[l](n), 1e-15)
        assert_allclose(alone.deriv()(tau), basis.u[l].deriv()(tau), rtol=1e-15)
    assert (basis.size, basis[:5].basis.size, basis.wmax) == (12, 3, 2)


@pytest.mark.parametrize("statistics", "FB")
@pytest.mark.parametrize(("beta", "eps"), [(1e-4, 1e-16), (5.0, None), (5e4, 1e-15)])
def test_constant_in_frequency_is_separated(statistics, beta, eps):
    ir, omega = FiniteTempBasis(statistics, beta, 2.0, eps), np.array([-2.0, 0.3])
    wn = MatsubaraSampling(AugmentedBasis(ir, MatsubaraConst), positive_only=True)
    values = 0.7 + pole_iw(ir, wn.wn, omega)
    fitted = wn.fit(values)
    assert_allclose(fitted[0], 0.7, rtol=1e-13)
    assert np.abs(fitted[1:] - pole_l(ir, omega)).max() < 1e-12
    assert_allclose(wn.matsubara_sum(values), ir.u(-0.0) @ pole_l(ir, omega), atol=1e-10)


def test_constant_in_frequency_has_no_values_in_time(bosonic):
    basis = AugmentedBasis(bosonic, MatsubaraConst)
    assert np.isnan(basis.u(1.0)).tolist() == [True] + [False] * 10
    assert np.isnan(MatsubaraConst(BETA)(1.0))
    assert MatsubaraConst(BETA).hat([0, 1]).tolist() == [1, 1]
    with pytest.raises(ValueError, match="δ function"):
        TauSampling(basis)


@pytest.mark.parametrize("extras", [(TauConst,), (TauLinear,), (TauConst, TauLinear)])
@pytest.mark.parametrize("eps", [1e-6, 1e-7, 1e-16])
def test_fit_with_functions_of_time_reproduces_g_and_warns(extras, eps):
    basis = AugmentedBasis(FiniteTempBasis("B", BETA, 2.0, eps), *extras)
    tau, wn, omega = TauSampling(basis), MatsubaraSampling(basis), np.array([0.9])
    g_iw = pole_iw(basis, wn.wn, omega) + 3 * BETA * (wn.wn == 0)[:, None]
    with pytest.warns(RuntimeWarning, match="splits them arbitrarily"):
        g_tau = tau.evaluate(wn.fit(g_iw))
    assert_close(g_tau, pole_on_default_times(tau, omega) + 3, max(10 * eps, 2e-14))


class Wave(AbstractAugmentation):
    """cos(40πτ/β), which is far outside the IR basis."""

    def __init__(self, beta):
        self.beta = beta

    @classmethod
    def create(cls, basis):
        return cls(basis.beta)

    def __call__(self, tau):
        return np.cos(40 * np.pi * tau / self.beta)

    def hat(self, n):
        return self.beta / 2 * (np.abs(n) == 40)


def test_augmentation_of_ones_own(bosonic):
    basis, tau = AugmentedBasis(bosonic, Wave), np.linspace(0, BETA, 1200)
    coefficients = np.r_[0.4, pole_l(bosonic, np.array([0.9]))[:, 0]]
    fitted = TauSampling(basis, tau).fit(coefficients @ np.asarray(basis.u(tau)))
    assert_close(fitted, coefficients, 1e-13)
    assert_close(MatsubaraSampling(basis, [0, 40]).evaluate(np.eye(11)[0]), [0, 2.5], 1e-15)
    with pytest.raises(ValueError, match="a file cannot hold"):
        irjax.save("unwritten.npz", basis)


def test_under_transformations(bosonic):
    def f(x):
        basis = AugmentedBasis(bosonic[:4].rescale(x[0]), MatsubaraConst)
        wn = MatsubaraSampling(basis)
        linear = AugmentedBasis(basis.basis, TauLinear).uhat[0](2)
        return jnp.hstack([wn.fit(x[1] + 1 / (1j * wn.frequencies - 0.5)), linear])

    check_transformations(f, [BETA, 0.7])


def test_bad_input(bosonic):
    fermionic = FiniteTempBasis("F", BETA, 2.0, 1e-6)
    for arguments, error, message in [
        ((fermionic, TauConst), ValueError, "bosons only"),
        ((fermionic, TauLinear(BETA)), ValueError, "bosons only"),
        ((bosonic, TauConst(6.0)), ValueError, "does not belong"),
        ((bosonic, TauLinear(BETA).deriv()), ValueError, "does not belong"),
        ((bosonic, MatsubaraConst(BETA, "F")), ValueError, "does not belong"),
        ((bosonic, TauConst, TauConst), ValueError, "only once"),
        ((bosonic,), ValueError, "one or more"),
        ((bosonic, [TauConst]), TypeError, "no augmentation"),
        ((AugmentedBasis(bosonic, TauConst), TauLinear), TypeError, "augmented already"),
    ]:
        with pytest.raises(error, match=message):
            AugmentedBasis(*arguments)
    with pytest.raises(IndexError, match="Keep more than"):
        AugmentedBasis(bosonic, TauConst)[:1]
    with pytest.raises(TypeError, match="concrete beta"):
        jax.jit(lambda beta: AugmentedBasis(bosonic.rescale(beta), Wave).size)(1.0)
