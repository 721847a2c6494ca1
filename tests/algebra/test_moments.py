import jax
import numpy as np
import pytest

from irjax import FiniteTempBasis, MatsubaraSampling, moments
from tests.support.bases import AUGMENTED, BASES, BETA, POLES
from tests.support.poles import pole_iw, pole_l, poles_across
from tests.support.transformations import assert_close


@pytest.mark.parametrize("name", [*BASES, "constant", "dlr and constant"])
def test_moments_of_poles(name):
    basis = {**BASES, **AUGMENTED}[name]()
    wn = MatsubaraSampling(basis, positive_only=True)
    coefficients = wn.fit(pole_iw(basis, wn.wn, POLES) + ("constant" in name))
    weight = np.tanh(BETA * POLES / 2) if basis.statistics == "B" else 1
    errors = np.abs(
        moments(basis, coefficients, 4) - weight * POLES ** np.arange(4)[:, None]
    )
    assert np.all(errors.T < [1e-11, 1e-9, 1e-7, 1e-4])


@pytest.mark.parametrize("statistics", "FB")
def test_accuracy_across_the_window(statistics):
    basis = FiniteTempBasis(statistics, 1e5, 1.0)
    wn, omega = MatsubaraSampling(basis, positive_only=True), poles_across(basis)
    weight = np.tanh(1e5 * omega / 2) if statistics == "B" else 1
    found = moments(basis, wn.fit(pole_iw(basis, wn.wn, omega)), 4)
    errors = np.abs(found - weight * omega ** np.arange(4)[:, None])
    assert np.all(errors.T < [1e-12, 1e-11, 1e-10, 1e-9])


def test_axis_and_traced_beta():
    basis = FiniteTempBasis("F", 100.0, 1.0)
    g_l = pole_l(basis, POLES).T
    value, slope = jax.jit(
        lambda beta: jax.jvp(
            lambda b: moments(basis.rescale(b), g_l, 2, axis=1), (beta,), (1.0,)
        )
    )(100.0)
    assert_close(value, [[1, 0.7], [1, -0.4]], 1e-11)
    assert_close(slope, value * np.array([-0.5, -1.5]) / 100, 1e-11)
    with pytest.raises(ValueError, match="At most 4 moments"):
        moments(basis, g_l, 5, axis=1)
