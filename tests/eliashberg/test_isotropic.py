from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import irjax
from irjax import eliashberg
from irjax.eliashberg import Isotropic, Spectrum
from tests.support.paths import outside_file
from tests.support.superconductors import (
    ALUMINIUM_LIKE,
    HYDRIDE_LIKE,
    KELVIN,
    NIOBIUM_LIKE,
    DenseIsotropic,
    dense_tc,
    peaks,
)

pytestmark = pytest.mark.usefixtures("unoptimised")

NIOBIUM = Isotropic(Spectrum(*NIOBIUM_LIKE), 0.13, 300.0)


@pytest.fixture(scope="module")
def bases():
    return Isotropic(Spectrum(*HYDRIDE_LIKE)).choose_bases(temperature=0.05)


@pytest.mark.parametrize(
    ("spectrum", "mu_star", "cutoff", "expected"),
    [
        (NIOBIUM_LIKE, 0.13, 300.0, (5, 20)),
        (NIOBIUM_LIKE, 2.0, 3000.0, (3, 20)),  # an eigenvalue far below -1
        (HYDRIDE_LIKE, 0.1, 120.0, (250, 350)),  # less than one frequency within the cutoff
        (HYDRIDE_LIKE, 0.1, 2600.0, (200, 300)),
        (ALUMINIUM_LIKE, 0.16, 400.0, (0.8, 1.4)),
    ],
)
def test_tc_equals_that_on_a_dense_grid(bases, spectrum, mu_star, cutoff, expected):
    model = Isotropic(Spectrum(*spectrum), mu_star, cutoff)
    found = eliashberg.critical_temperature(model, bases)
    assert found.superconducting
    assert found.converged
    assert expected[0] < found.tc < expected[1]
    reference = dense_tc(spectrum, mu_star, cutoff, float(found.tc), 300 * spectrum[0][-1])
    assert found.tc == pytest.approx(reference, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "column", "mu_star", "cutoff", "tc"),
    [
        ("Nb.a2F", 15, 0.0, 1000.0, 17.137),
        ("Nb.a2F", 15, 0.13, 300.0, 10.291),
        ("Nb.a2F", 15, 0.3603, 7000.0, 9.100),
        ("MgB2.a2f", 1, 0.16, 500.0, 40.131),
        ("MgB2.a2f", 1, 0.16, 2000.0, 44.829),
    ],
)
def test_tc_of_real_materials(bases, name, column, mu_star, cutoff, tc):
    read = eliashberg.read_alpha2f(outside_file(f"data/alpha2f/{name}"), column)
    omega, values = np.asarray(read.frequencies), np.asarray(read.alpha2f)
    extra = 2000 - len(omega)  # zeros, so that one compiled search serves both
    omega = np.append(omega, omega[-1] + 0.01 * np.arange(1, extra + 1))
    model = Isotropic(Spectrum(omega, np.pad(values, (0, extra))), mu_star, cutoff)
    assert eliashberg.critical_temperature(model, bases).tc == pytest.approx(tc, abs=6e-4)


@given(st.floats(0.5, 4), st.floats(0, 0.2), st.floats(0.2, 5))
def test_tc_scales_with_all_energies(bases, coupling, mu_star, factor):
    omega, alpha2f = peaks(32, (18, 3, coupling))
    first, second = (
        eliashberg.critical_temperature(
            Isotropic(Spectrum(s * omega, alpha2f), mu_star, s * 300), bases
        ).tc
        for s in (1.0, factor)
    )
    assert second == pytest.approx(factor * float(first), rel=1e-7)


def test_no_transition_above_the_floor(bases):
    weak = replace(NIOBIUM, spectrum=Spectrum(*peaks(32, (18, 3, 0.15))))
    found = eliashberg.critical_temperature(weak, bases)
    assert found.converged
    assert not found.superconducting
    assert np.isnan(found.tc)
    assert found.floor == pytest.approx(0.05) == found.state.temperature
    assert found.gap.eigenvalue < 1


def test_a_tolerance_that_cannot_be_met_gives_no_tc(bases):
    with pytest.warns(RuntimeWarning, match="Not converged"):
        found = eliashberg.critical_temperature(NIOBIUM, bases, tol=1e-300)
    assert not found.converged
    assert np.isnan(found.tc)


def test_a_window_that_is_too_small_is_reported():
    bases = irjax.FiniteTempBasisSet(1 / (5 * KELVIN), 20.0)
    with pytest.warns(RuntimeWarning, match="raise wmax"):
        assert not eliashberg.normal_state(NIOBIUM, bases).converged


def test_weak_coupling_gives_the_ratios_of_bcs(bases):
    model = Isotropic(Spectrum(*peaks(32, (20, 2, 0.17))), 0.0, 300.0)
    tc = float(eliashberg.critical_temperature(model, bases).tc)
    cold, warm, hot = (
        2 * eliashberg.superconducting_state(model, bases, t * tc).gap_iw[0] / (KELVIN * tc)
        for t in (0.05, 1 - 1e-4, 1 + 1e-6)
    )
    assert cold == pytest.approx(2 * np.pi / np.exp(np.euler_gamma), abs=2e-4)
    assert warm == pytest.approx(2 * np.pi * (8e-4 / (7 * 1.2020569)) ** 0.5, rel=1e-3)
    assert hot == 0


@pytest.mark.parametrize(("interband", "repulsion"), [(0.2, 0.02), (1e-4, 0), (0.01, 0.1)])
def test_two_bands_equal_a_dense_grid(bases, interband, repulsion):
    omega, shape = peaks(32, (18, 3, 1.0))
    spectrum = omega, np.array([[1.0, interband], [2 * interband, 0.55]])[..., None] * shape
    mu_star = np.array([[0.12, repulsion], [2 * repulsion, 0.1]])
    model = Isotropic(Spectrum(*spectrum), mu_star, 250.0)
    dense = DenseIsotropic(spectrum, mu_star, 250.0, 3.0, 6000)

    normal = eliashberg.normal_state(model, bases, 3.0)
    assert np.asarray(normal.z_iw[:5]) == pytest.approx(dense.z[:5], rel=1e-11)
    eigenvalue = eliashberg.linearised_gap(normal).eigenvalue
    assert eigenvalue == pytest.approx(dense.eigenvalue(), rel=1e-5)

    state, (z, gap) = eliashberg.superconducting_state(model, bases, 3.0), dense.gap()
    assert np.asarray(state.z_iw[:5]) == pytest.approx(z[:5], rel=1e-5)
    assert np.asarray(state.gap_iw[:5]) == pytest.approx(
        gap[:5] * np.sign(gap[0, 0]), rel=1e-4
    )
    assert (gap[0, 0] * gap[0, 1] < 0) == (repulsion > interband)
    with pytest.raises(TypeError, match="normal_state"):
        eliashberg.linearised_gap(state)


@pytest.mark.long
def test_derivatives_of_a_batch_match_finite_differences(bases):
    omega, alpha2f = NIOBIUM_LIKE

    def model(scale, mu_star, extra=0.0, stretch=1.0):
        return Isotropic(Spectrum(stretch * omega, scale * alpha2f + extra), mu_star, 300.0)

    batch = jax.vmap(lambda *x: eliashberg.tc_derivatives(model(*x), bases))
    found = batch(np.array([1.0, 1.0, 0.1]), np.array([0.13, 0.0, 0.13]))

    def slope(varied, h=1e-4):
        up, down = (eliashberg.critical_temperature(varied(x), bases).tc for x in (h, -h))
        return float(up - down) / (2 * h)

    for index in (3, 25, 100):
        spike = (np.arange(len(omega)) == index) / omega[1]
        expected = slope(lambda h, spike=spike: model(1, 0.13, h * spike))
        assert found.alpha2f[0, index] == pytest.approx(expected, rel=1e-5)
    assert found.mu_star[0] == pytest.approx(slope(lambda h: model(1, 0.13 + h)), rel=1e-5)
    stretching = slope(lambda h: model(1, 0.13, stretch=1 + h))
    assert found.isotope[0] == pytest.approx(stretching / (2 * float(found.tc[0])), rel=1e-5)

    # Without repulsion: Bergmann and Rainer's results.
    assert found.isotope[1] == pytest.approx(0.5, abs=1e-8)
    assert (found.alpha2f[1, 1:] > 0).all()
    assert 6.5 < omega[np.argmax(found.alpha2f[1])] / (KELVIN * found.tc[1]) < 8

    assert found.converged.all()
    assert np.isnan([found.tc[2], found.mu_star[2], *found.alpha2f[2, 1:]]).all()


def test_single_precision(single_precision):
    model = Isotropic(Spectrum(*NIOBIUM_LIKE), 0.13, 300.0)
    found = eliashberg.critical_temperature(
        model, model.choose_bases(eps=1e-6, temperature=1)
    )
    assert found.tc.dtype == np.float32
    reference = dense_tc(NIOBIUM_LIKE, 0.13, 300.0, float(found.tc), 1e4)
    assert found.tc == pytest.approx(reference, rel=1e-3)
