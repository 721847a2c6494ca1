"""All bases work with the same samplings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from irjax import MatsubaraSampling, TauSampling, Transform
from tests.support.bases import AUGMENTED, BASES, BETA, POLES
from tests.support.poles import pole_iw, pole_tau
from tests.support.samplings import dense_matrix
from tests.support.transformations import assert_close, check_transformations

pytestmark = pytest.mark.filterwarnings("ignore:.*not its own mirror")


@pytest.mark.parametrize("name", [*BASES, *AUGMENTED])
def test_evaluate_is_the_matrix_of_the_functions(name):
    basis = {**BASES, **AUGMENTED}[name]()
    samplings = [MatsubaraSampling(basis)]
    if "constant" not in name:
        samplings += [TauSampling(basis, use_positive_taus=False)]
    for sampling in samplings:
        assert_close(
            sampling.evaluate(np.eye(basis.size), -1).T, dense_matrix(sampling), 1e-13
        )
        if basis.is_well_conditioned:
            assert sampling.cond == pytest.approx(np.linalg.cond(dense_matrix(sampling)))


@jax.jit
def _everything(tau, wn, g_iw):
    g_tau = Transform(wn, tau)(g_iw)
    there_and_back = wn.evaluate(tau.fit(tau.evaluate(wn.fit(g_iw))))
    return g_tau, tau.reflect(g_tau), wn.matsubara_sum(g_iw), there_and_back


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("default", [True, False])
def test_transforms_of_poles(name, default):
    basis = BASES[name]()
    tau = TauSampling(
        basis, None if default else BETA * np.sin(np.linspace(0, np.pi / 2, 30)) ** 2
    )
    wn, sign = MatsubaraSampling(basis, positive_only=default), (-1) ** basis.uhat.zeta
    g_iw, times = pole_iw(basis, wn.wn, POLES), np.asarray(tau.tau)
    expected = (
        pole_tau(BETA, times, POLES),
        sign * pole_tau(BETA, BETA - times, POLES),
        sign * pole_tau(BETA, [BETA], POLES)[0],
        g_iw,
    )
    for actual, exact in zip(_everything(tau, wn, g_iw), expected, strict=True):
        assert_close(actual, exact, 1e-11)


def test_samplings_on_traced_poles():
    ir = irjax.FiniteTempBasis("F", BETA, 2.5, max_size=6)

    def f(poles):
        dlr = irjax.DiscreteLehmannRepresentation(ir, poles)
        tau, wn = TauSampling(dlr), MatsubaraSampling(dlr, positive_only=True)
        g_iw = 1 / (1j * wn.frequencies - 0.7)
        return jnp.hstack([wn.matsubara_sum(g_iw), Transform(wn, tau)(g_iw)])

    times = np.r_[BETA, ir.default_tau_sampling_points()]
    assert_close(
        jax.jit(f)(POLES), pole_tau(BETA, times, POLES)[:, 0] * np.r_[-1, [1] * 6], 1e-14
    )
    check_transformations(f, [0.5, -0.4])


def test_transform_needs_one_basis():
    ir = BASES["ir"]()
    dlr = irjax.DiscreteLehmannRepresentation
    for a, b in [
        (ir, dlr(ir)),
        (dlr(ir, [0.1]), dlr(ir, [0.2])),
        (irjax.LegendreBasis("F", BETA, 5), irjax.ChebyshevBasis("F", BETA, 5)),
        (ir[:5], BASES["bose kernel"]()[:5]),
    ]:
        with pytest.raises(ValueError, match="bases of one kind"):
            Transform(TauSampling(a), TauSampling(b))


def test_fit_that_magnifies_the_truncation_error_warns():
    sampling = TauSampling(irjax.FiniteTempBasis("F", 10.0, 1.0, 1e-4), np.linspace(3, 7, 8))
    assert 1e4 < sampling.cond < 1e7
    with pytest.warns(RuntimeWarning, match="condition number"):
        sampling.fit(np.ones(8))
