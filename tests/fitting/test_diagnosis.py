import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irjax
from irjax import FiniteTempBasis, MatsubaraSampling, TauSampling, diagnose
from tests.support.bases import BASES, POLES
from tests.support.poles import pole_iw, pole_l, pole_on_default_times

pytestmark = pytest.mark.usefixtures("unoptimised")

CASES = [("F", 1e-15), ("B", 1e-8)]


def fit(basis, omega, in_time, spoil=lambda values: values):
    if in_time:
        tau = TauSampling(basis)
        return tau.fit(spoil(pole_on_default_times(tau, np.array(omega)).sum(axis=1)) + 0j)
    wn = MatsubaraSampling(basis)
    return wn.fit(spoil(pole_iw(basis, wn.wn, np.array(omega)).sum(axis=1)))


@pytest.mark.parametrize(("statistics", "eps"), CASES)
@given(st.lists(st.floats(-1, 1), min_size=1, max_size=3), st.booleans())
def test_spectra_inside_the_window_pass(statistics, eps, omega, in_time):
    basis = FiniteTempBasis(statistics, 1e3, 1.0, eps)
    diagnosis = diagnose(basis, fit(basis, omega, in_time))
    assert diagnosis
    assert diagnosis.cause is None
    assert "as they should" in str(diagnosis)


@pytest.mark.parametrize(("statistics", "eps"), CASES)
@settings(max_examples=10)
@given(st.floats(-1, 1), st.floats(2, 20), st.sampled_from([-1, 1]), st.booleans())
def test_pole_beyond_the_window(statistics, eps, inside, outside, sign, in_time):
    basis = FiniteTempBasis(statistics, 1e3, 1.0, eps)
    diagnosis = diagnose(basis, fit(basis, [inside, sign * outside], in_time))
    assert not diagnosis.ok
    assert diagnosis.cause == "wmax"
    assert "raise wmax" in str(diagnosis)


@pytest.mark.parametrize(("statistics", "eps"), CASES)
def test_constant(statistics, eps):
    basis = FiniteTempBasis(statistics, 1e3, 1.0, eps)
    diagnosis = diagnose(basis, fit(basis, [0.3], False, lambda g: 1 + g))
    assert diagnosis.cause == "constant"
    assert "Subtract the constant" in str(diagnosis)


@pytest.mark.parametrize(("statistics", "eps"), CASES)
@settings(max_examples=10)
@given(st.integers(0, 1000), st.booleans())
def test_noise(statistics, eps, seed, in_time):
    basis, rng = FiniteTempBasis(statistics, 1e3, 1.0, eps), np.random.default_rng(seed)
    g_l = fit(basis, [0.3], in_time, lambda g: g + 1e-3 * rng.normal(size=len(g)))
    diagnosis = diagnose(basis, g_l)
    assert diagnosis.cause == "noise"
    assert "fit_noisy" in str(diagnosis)
    assert diagnose(basis, g_l, tol=2.0)


def test_zero_passes_and_nan_does_not():
    basis = BASES["ir"]()
    g_l = np.zeros((3, basis.size))
    assert diagnose(basis, g_l, axis=1)
    g_l[1, 2] = np.nan
    assert diagnose(basis, g_l, axis=1).cause == "not finite"


def test_under_jit_and_vmap():
    basis = FiniteTempBasis("F", 1e3, 1.0, 1e-15)
    wn = MatsubaraSampling(basis)
    check = jax.vmap(lambda level: diagnose(basis, wn.fit(irjax.free_green(wn, level))))
    diagnosis = jax.jit(check)(np.array([0.5, 3.0, -1.0]))
    assert diagnosis.ok.tolist() == [True, False, True]
    assert not diagnosis
    assert diagnosis.cause == "wmax"
    with pytest.raises(TypeError, match="Return the diagnosis"):
        jax.jit(lambda g_l: diagnose(basis, g_l).cause)(basis.s)


def test_a_basis_that_is_too_short_to_tell_does_not_pass():
    basis = FiniteTempBasis("F", 0.002, 5, 1e-6)
    diagnosis = diagnose(basis, fit(basis, [0.3], False, lambda g: 1 + g))
    assert not diagnosis
    assert diagnosis.cause == "too short"
    assert "lower eps" in str(diagnosis)


@pytest.mark.filterwarnings("ignore:.*splits them arbitrarily")
@pytest.mark.parametrize("kind", ["dlr", "constant", "dlr and constant", "linear"])
def test_bases_built_on_the_ir(kind):
    basis = FiniteTempBasis("B", 50.0, 4.0, 1e-10)
    basis = irjax.DiscreteLehmannRepresentation(basis) if "dlr" in kind else basis
    if kind != "dlr":
        extras = (
            (irjax.TauConst, irjax.TauLinear)
            if kind == "linear"
            else (irjax.MatsubaraConst,)
        )
        basis = irjax.AugmentedBasis(basis, *extras)
    assert diagnose(basis, fit(basis, POLES, False))
    assert diagnose(basis, fit(basis, [0.3, 12.0], False)).cause == "wmax"
    with_constant = diagnose(basis, fit(basis, POLES, False, lambda g: 1 + 1e-9 * g))
    assert with_constant.cause == (None if "constant" in kind else "constant")
    assert pickle.loads(pickle.dumps(with_constant)).cause == with_constant.cause
    assert not diagnose(basis, np.r_[np.nan, np.zeros(basis.size - 1)])


def test_bose_kernel():
    bose = BASES["bose kernel"]()
    assert diagnose(bose, pole_l(bose, POLES))


@pytest.mark.parametrize("name", ["legendre", "own poles"])
def test_coefficients_that_always_decay_are_refused(name):
    basis = BASES[name]()
    with pytest.raises(TypeError, match="decay whatever was fitted"):
        diagnose(basis, np.ones(basis.size))
