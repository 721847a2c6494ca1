from dataclasses import replace

import jax
import numpy as np
import pytest

import irjax
from irjax import eliashberg
from irjax.eliashberg import Anisotropic, FullBandwidth, Isotropic, Periodic, Spectrum
from tests.support.superconductors import KELVIN, NIOBIUM_LIKE

OMEGA, ALPHA2F = NIOBIUM_LIKE
ONES = np.ones((2, 2))


@pytest.fixture(scope="module")
def spectrum():
    return Spectrum(OMEGA, ALPHA2F)


def test_moments_of_a_debye_spectrum():
    omega = np.linspace(0, 30, 4001)
    spectrum = Spectrum(omega, 0.8 * (omega / 30) ** 2)
    assert spectrum.coupling == pytest.approx(0.8, rel=1e-12)
    assert spectrum.omega_log == pytest.approx(30 / np.exp(0.5), rel=1e-6)

    shape = np.exp(0.5) / 2**0.5
    f1 = (1 + (0.8 / 3.3948) ** 1.5) ** (1 / 3)
    f2 = 1 + (shape - 1) * 0.64 / (0.64 + (2.9666 * shape) ** 2)
    expected = f1 * f2 * 30 / np.exp(0.5) / 1.2 * np.exp(-1.872 / 0.6504) / KELVIN
    assert spectrum.allen_dynes(0.1) == pytest.approx(expected, rel=1e-6)
    assert spectrum.allen_dynes(0.6) == 0


def test_an_einstein_mode():
    matrix = np.array([[1.0, 0.2], [0.1, 0.4]])
    spectrum = Spectrum.einstein(20, matrix)
    assert np.asarray(spectrum.coupling) == pytest.approx(matrix, rel=1e-14)
    assert np.asarray(spectrum.omega_log) == pytest.approx(20 * ONES, rel=1e-14)


def test_a_frequency_that_is_zero_but_for_rounding_has_no_weight():
    omega = np.append(1.8e-15, OMEGA[1:])
    assert Spectrum(omega, ALPHA2F + 1e-4 * (omega < 0.1)).coupling == pytest.approx(0.95)


def test_energies_in_ev_give_a_warning(spectrum):
    with pytest.warns(RuntimeWarning, match="are in meV"):
        FullBandwidth(spectrum, [-50, 40], [1, 1]).choose_bases(temperature=100, eps=1e-6)


def test_a_kernel_function_is_read_when_the_model_is_built():
    def kernel(nu):
        return -strength * ONES / (1 + nu**2)

    models = []
    for strength in (1.0, 2.0):  # noqa: B007
        models.append(Anisotropic([0, 1], 1, kernel))
    static = jax.jit(lambda model: model.kernel(np.zeros(()))[0, 0])
    assert [static(model) for model in models] == [-1, -2]


def test_a_traced_fault_becomes_nan():
    coupling = jax.jit(lambda omega: Spectrum(omega, ALPHA2F).coupling)
    assert coupling(OMEGA) == pytest.approx(0.95)
    assert np.isnan(coupling(OMEGA[::-1]))


def test_bases_from_a_temperature_or_from_beta(spectrum):
    model = Isotropic(spectrum)
    cold = model.choose_bases(temperature=100.0, eps=1e-6)
    assert cold.beta == pytest.approx(1 / (100 * KELVIN))
    assert model.choose_bases(beta=cold.beta, eps=1e-6).lambda_ == cold.lambda_


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: Spectrum(OMEGA[::-1], ALPHA2F), "ascend"),
        (lambda s: Spectrum(OMEGA - 1, ALPHA2F), "negative"),
        (lambda s: Spectrum([20.0], [1.0]), "einstein"),
        (lambda s: Spectrum(OMEGA, [ALPHA2F, ALPHA2F]), "vmap"),
        (lambda s: Spectrum(OMEGA, ALPHA2F * np.nan), "finite"),
        (lambda s: Spectrum.einstein(20, ONES).allen_dynes(0.1), "one band"),
        (lambda s: Isotropic(ALPHA2F), "read_alpha2f"),
        (lambda s: Isotropic(s, 0.1), "cutoff"),
        (lambda s: Isotropic(s, 0.1, 0.3), "in meV"),
        (lambda s: Spectrum.einstein(20, [[0.5, -0.4], [-0.4, 0.5]]), "spin fluctuations"),
        (lambda s: Anisotropic([0, 1], 1, np.eye(2) - 0.5, s), "spin fluctuations"),
        (lambda s: Isotropic(s, [0.1, 0.2], 300), "vmap"),
        (lambda s: Isotropic(Spectrum.einstein(20, ONES), 0.1, 300), "matrix"),
        (lambda s: replace(Isotropic(s), mu_star=0.1), "cutoff"),
        (lambda s: Isotropic(s).choose_bases(), "temperature"),
        (lambda s: Isotropic(s).choose_bases(temperature=1e-6), "Stay above"),
        (lambda s: FullBandwidth(s, [1, 2], [1, 1]), "Fermi energy"),
        (lambda s: FullBandwidth(s, [-1, 0, 1], [1, 0, 1]), "metal"),
        (lambda s: FullBandwidth(s, [-1, 1], [1, 1], coulomb=[1, 1]), "matrix"),
        (lambda s: FullBandwidth(Spectrum.einstein(20, ONES), [-1, 1], [1, 1]), "Isotropic"),
        (lambda s: Anisotropic([0, 1], 1, ONES), "Spectrum"),
        (lambda s: Anisotropic([0, 1], [1, -1], ONES, s), "negative"),
        (lambda s: Anisotropic([0, 1, 2], 1, -ONES, s), r"\(3, 3\)"),
        (lambda s: Anisotropic([0, 1], 0.5, -ONES, s, filling=2), "strictly"),
        (lambda s: Anisotropic([0, 1], 1, lambda nu: ONES, s), "Leave spectrum out"),
        (lambda s: Anisotropic([0, 1], 1, lambda nu: 1j * nu * ONES), "real"),
        (lambda s: Anisotropic([0, 1], 1, lambda nu: ONES).choose_bases(beta=1), "coulomb"),
        (lambda s: Periodic(ONES, -np.ones(2), s), r"\(2, 2\) or \(2, 2, 2\)"),
        (lambda s: eliashberg.critical_temperature(s, None), "Isotropic"),
        (lambda s: eliashberg.normal_state(Isotropic(s), 10.0), "choose_bases"),
    ],
)
def test_bad_input(spectrum, build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(spectrum)


def test_a_kernel_that_cannot_fit_in_memory_is_refused():
    size = 200_000
    model = Anisotropic(np.zeros(size), 1, lambda nu: jax.numpy.full((size, size), nu))
    with pytest.raises(MemoryError, match="GiB"):
        eliashberg.normal_state(model, irjax.FiniteTempBasisSet(1.0, 100.0))
