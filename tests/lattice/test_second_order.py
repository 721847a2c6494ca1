import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import expit

import irjax
from irjax import lattice
from tests.support.lattices import shared_bases, square, sum_over_poles
from tests.support.transformations import assert_close, central_difference

pytestmark = pytest.mark.usefixtures("unoptimised")


def frequencies(bases):
    return np.pi * bases.wn_f[bases.wn_f > 0] / bases.beta


def test_example_of_the_paper():
    bases = irjax.FiniteTempBasisSet(1e3, 1e2, 1e-15)
    sigma = lattice.second_order(square(64, u=2.0, mu=0.0), bases)
    assert sigma.shape == (69, 64, 64)
    expected = [-0.030889344453 - 0.014453948000j, -0.156328178233j]
    assert np.asarray(sigma)[0, [0, 32], 0] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("mesh", [(7,), (3, 4), (2, 1, 3)])
@given(seed=st.integers(0, 2**32), beta=st.floats(0.5, 50))
def test_without_inversion_symmetry(mesh, seed, beta):
    rng, bases = np.random.default_rng(seed), shared_bases(beta)
    dispersion, (u, mu) = rng.uniform(-2, 2, mesh), rng.uniform(-2, 2, 2)
    sigma = lattice.second_order(lattice.Hubbard(dispersion, u, mu), bases)
    expected = sum_over_poles(dispersion - mu, u, beta, frequencies(bases))
    assert np.abs(sigma - expected).max() < 1e-10


def test_fixed_filling_and_its_derivatives():
    band, ripple = np.random.default_rng(0).uniform(-2, 2, (2, 5))

    def ours(p):
        model = lattice.Hubbard(band + p[3] * ripple, p[0], filling=p[1])
        return lattice.second_order(model, shared_bases(1.0).rescale(p[2]))[0]

    def exact(p):
        (u, filling, beta), levels = p[:3], band + p[3] * ripple
        mu = brentq(lambda mu: 2 * expit(beta * (mu - levels)).mean() - filling, -9, 9)
        return sum_over_poles(levels - mu, u, beta, np.array([np.pi / beta]))[0]

    p = np.array([2.0, 0.7, 6.0, 0.1])
    slopes, value = jax.jit(jax.jacfwd(lambda p: (ours(p),) * 2, has_aux=True))(p)
    assert_close(value, exact(p), 1e-10)
    assert_close(slopes, central_difference(exact, p, 1e-3), 1e-7)


def test_closed_shell_puts_mu_in_the_middle_of_the_gap():
    levels, bases = np.array([-2.0, -1.0, 1.5, 2.0, 3.0, 3.5, 4.0]), shared_bases(60.0)
    sigma = lattice.second_order(lattice.Hubbard(levels, 1.0, filling=4 / 7), bases)
    assert_close(sigma, sum_over_poles(levels - 0.25, 1.0, 60.0, frequencies(bases)), 1e-10)


def test_too_small_a_window_gives_no_number():
    model, bases = lattice.Hubbard(np.linspace(-9, 9, 7), 1.0, 0.0), shared_bases(100.0)
    with pytest.raises(ValueError, match="raise wmax"):
        lattice.second_order(model, bases)
    assert np.isnan(jax.jit(lattice.second_order)(model, bases)).all()
