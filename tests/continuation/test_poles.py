import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irjax
from irjax.continuation import poles
from tests.support.spectra import (
    BETA,
    OMEGA,
    PROJECTORS,
    Z,
    matsubara,
    noisy,
    on_axis,
    pole_sum,
    score,
    two_peaks,
)

WN = matsubara()
IW = 1j * np.array(WN.frequencies)
ENERGIES, WEIGHTS = np.array([-1.3, 0.2, 1.6]), np.array([0.3, 0.5, 0.2])
DATA = noisy(pole_sum(IW, ENERGIES, WEIGHTS), 1e-9)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from("FB"))
def test_any_few_poles_are_found(seed, count, statistics):
    rng, wn = np.random.default_rng(seed), matsubara(statistics)
    energies = np.sort(rng.choice([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5], count, replace=False))
    energies += rng.uniform(-0.3, 0.3, count)
    residues = rng.uniform(0.2, 1, count) * np.sign(energies) ** (statistics == "B")
    values = noisy(on_axis(wn, lambda z: pole_sum(z, energies, residues)), 1e-11, seed)
    found = poles(wn, values, errors=1e-11)
    assert np.allclose([found.energies, found.residues], [energies, residues], atol=1e-5)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("in_time", [False, True])
def test_a_matrix_with_a_degenerate_level(dtype, in_time):
    energies, rng = np.array([-1.5, -0.4, 0.7, 0.7, 2.0]), np.random.default_rng(1)
    v = rng.normal(size=(5, 3)) + (1j * rng.normal(size=(5, 3)) if dtype is complex else 0)
    residues = v[:, :, None] * v.conj()[:, None]
    sampling, values = WN, pole_sum(IW, energies, residues)
    if in_time:
        sampling = irjax.TauSampling(WN.basis)
        kernel = -np.exp(-np.outer(sampling.tau, energies)) / (1 + np.exp(-BETA * energies))
        values = np.tensordot(kernel, residues, 1)
    found = poles(sampling, noisy(values, 1e-9), errors=1e-9)
    assert np.allclose(found.energies, energies, atol=1e-6)
    assert np.allclose(found(Z), pole_sum(Z, energies, residues), atol=1e-3)
    assert np.linalg.eigvalsh(found.residues).min() > -1e-14


def test_a_self_energy_with_its_norm_and_an_estimate_of_the_noise():
    found = poles(WN, 4 * DATA - 2, constant=True)
    assert 1e-9 < found.noise < 1e-8
    assert found.constant == pytest.approx(-2, abs=1e-7)
    assert np.allclose(found.residues, 4 * WEIGHTS, atol=1e-5)
    assert poles(WN, DATA, errors=1e-3, moments=[1.0]).residues.sum() == pytest.approx(
        1, abs=1e-10
    )


@pytest.mark.parametrize("residues", [WEIGHTS, PROJECTORS])
def test_complex_poles_are_lorentzians(residues):
    energies = ENERGIES - np.array([0.3j, 0.1j, 0.5j])
    values = noisy(pole_sum(IW, energies, residues), 1e-10)
    found = poles(WN, values, errors=1e-10, complex_poles=True)
    assert np.allclose(found.energies, energies, atol=1e-4)
    assert np.allclose(found(OMEGA), pole_sum(OMEGA, energies, residues), atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*of this spectrum is negative")
def test_complex_poles_from_times():
    tau = irjax.TauSampling(WN.basis)
    values = noisy(np.array(tau.evaluate(WN.fit(on_axis(WN, two_peaks)))), 1e-8)
    assert score(poles(tau, values, errors=1e-8, complex_poles=True), two_peaks) < 0.1


def test_negative_weight_is_reported():
    values = pole_sum(IW, [-1 - 0.2j, 1 - 0.2j], np.array([1.0, -0.3]))
    with pytest.warns(RuntimeWarning, match="of this spectrum is negative"):
        assert poles(WN, values, errors=1e-9, complex_poles=True).negative_weight > 0.1
    with pytest.warns(RuntimeWarning, match="too few poles"):
        assert not poles(WN, DATA, errors=1e-9, count=2).converged


def test_the_band_and_the_axis():
    found = poles(WN, DATA, errors=1e-9)
    error = np.abs(
        found.spectral_function(OMEGA, 0.1) + pole_sum(Z, ENERGIES, WEIGHTS).imag / np.pi
    )
    assert 0.1 < found.error_band(OMEGA, 0.1, samples=8).sum() / error.sum() < 10
    with pytest.raises(ValueError, match="Give a broadening"):
        found.spectral_function(OMEGA)
    with pytest.raises(TypeError, match="cannot be chosen under jit"):
        jax.jit(lambda g: poles(WN, g, errors=1e-9))(DATA)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["count", "start", "matrix", "complex"])
def test_a_band_and_its_velocity(kind):
    residues = PROJECTORS if kind == "matrix" else WEIGHTS
    depth = 0.2j * (kind == "complex")

    def values(k):
        return jnp.tensordot(
            1 / (IW[:, None] - ENERGIES + depth - 0.3 * jnp.sin(k)), residues, 1
        )

    options = {"count": 3, "complex_poles": kind == "complex"}
    if kind in ("start", "complex"):
        options = {"start": poles(WN, values(0.0), errors=1e-9, **options)}

    def lowest(k):
        return poles(WN, values(k), errors=1e-9, **options).energies[0].real

    k = np.linspace(-1, 1, 5)
    band, velocity = jax.jit(jax.vmap(jax.value_and_grad(lowest)))(k)
    assert np.allclose(band, ENERGIES[0] + 0.3 * np.sin(k), atol=1e-7)
    assert np.allclose(velocity, 0.3 * np.cos(k), atol=1e-6)


@pytest.mark.long
def test_the_derivative_of_a_fit_that_leaves_a_residual():
    values, change = noisy(DATA, 1e-4), noisy(0 * DATA, 1.0, seed=5)

    def lowest(x):
        return poles(WN, values + x * change, errors=1e-4).energies[0]

    assert jax.grad(lowest)(0.0) == pytest.approx(
        float(lowest(1e-7) - lowest(-1e-7)) / 2e-7, rel=1e-3
    )
