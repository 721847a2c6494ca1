"""Uses of a sampling that run, but give a wrong number."""

import numpy as np
import pytest

import irjax


def test_a_fit_states_its_likely_error():
    basis = irjax.FiniteTempBasis("F", 80.0, 40.0, 1e-8)

    def error(count):
        wn = irjax.MatsubaraSampling(basis, np.arange(1 - count, count, 2))
        return abs(wn.fit(1 / (1j * wn.frequencies - 0.3)) @ basis.u(0.0) + 1)

    with pytest.warns(RuntimeWarning, match="likely error of a fit is 2e-02"):
        assert 2e-3 < error(512) < 2e-1
    assert error(4096) < 1e-6


@pytest.mark.parametrize("lambda_", [1.0, 1e4, 1e8])
def test_the_default_points_as_ones_own_draw_no_warning(lambda_):
    bases = irjax.FiniteTempBasisSet(1.0, lambda_, 1e-7)
    for s in (bases.smpl_tau_f, bases.smpl_wn_f, bases.smpl_wn_b):
        own, g_l = type(s)(s.basis, s.sampling_points), np.ones(s.basis.size)
        assert np.allclose(own.fit(own.evaluate(g_l)), g_l)


def test_a_grid_that_is_not_its_own_mirror():
    basis = irjax.FiniteTempBasis("F", 7.0, 3.0, 1e-9)
    with pytest.warns(RuntimeWarning, match=r"not its own mirror.*reflect"):
        tau = irjax.TauSampling(basis, use_positive_taus=False)
    g_l = -basis.s * basis.v(0.3)
    assert np.allclose(tau.reflect(tau.evaluate(g_l)), g_l @ basis.u(-tau.tau))
    even = irjax.TauSampling(basis[:-1], use_positive_taus=False).tau
    assert np.array_equal(even, -even[::-1])


def test_complex_coefficients_on_half_of_the_axis():
    basis = irjax.FiniteTempBasis("F", 7.0, 3.0, 1e-9)
    wn = irjax.MatsubaraSampling(basis, positive_only=True)
    assert np.allclose(wn.fit(wn.evaluate(basis.s + 1e-15j)), basis.s)
    with pytest.warns(RuntimeWarning, match="this G is complex"):
        wn.evaluate(basis.s * (1 + 1j))
