import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import fftconvolve
from scipy.special import expit

import irjax
from irjax import eliashberg
from irjax.eliashberg import Isotropic, Spectrum, TruncatedIsotropic, real_axis
from tests.support.superconductors import KELVIN, NIOBIUM_LIKE, DenseIsotropic
from tests.support.transformations import (
    assert_close,
    central_difference,
    check_lowering,
    quick_jit,
)

OMEGA = np.linspace(0, 30, 151)
NIOBIUM = Isotropic(Spectrum(*NIOBIUM_LIKE), 0.13, 300.0)
TWO_BANDS = np.multiply.outer([[1.2, 0.3], [0.2, 0.5]], NIOBIUM_LIKE[1])
MU_STARS = np.array([[0.1, 0.04], [0.03, 0.1]])
UNEVEN = np.geomspace(0.5, 30, 300)
FEW = {"points": 1024}


def debye(coupling, omega=OMEGA):
    return Spectrum(omega, coupling * (omega / 30) ** 2)


@functools.cache
def bases():
    return NIOBIUM.choose_bases(temperature=1.0)


def state_of(model, temperature, **options):
    own = isinstance(model, TruncatedIsotropic)
    chosen = model.choose_bases(temperature=1.0) if own else bases()
    return eliashberg.superconducting_state(model, chosen, temperature, **options)


def by_direct_sums(alpha2f, mu_star, temperature, truncate):
    """ω, Δ and Z as [ω, band], from the equations as published, on one uniform grid.

    It needs thermal phonons to round the edge off.
    """
    h, t, bands = 0.04, KELVIN * temperature, len(np.atleast_2d(mu_star))
    dense = DenseIsotropic((NIOBIUM_LIKE[0], alpha2f), mu_star, 300.0, temperature, 6000)
    if truncate:
        model = TruncatedIsotropic(Spectrum(NIOBIUM_LIKE[0], alpha2f), mu_star, 300.0)
        count = (dense.omega < 300).sum()
        delta = np.asarray(state_of(model, temperature).gap_iw)[:count].reshape(count, -1)
        matsubara, weights = dense.omega[:count], 1
    else:
        delta, matsubara, weights = dense.gap()[1], dense.omega, dense.weights
    root = np.hypot(matsubara, delta)
    nu, omega = h * np.arange(1, 801), h * (np.arange(-4000, 4000) + 0.5)[:, None]
    rows = alpha2f.reshape(bands * bands, -1)
    a = h * np.transpose([np.interp(nu, NIOBIUM_LIKE[0], row) for row in rows])
    a, bose = a.reshape(-1, bands, bands), 1 / np.expm1(nu / t)[:, None, None]

    def integral(lower, upper, weight=1):
        """∫dν α²F(ν) weight(ν) [lower(ω - ν) + upper(ω + ν)]."""
        both = (weight * a, 0 * a[:1], 0 * a), (0 * a, 0 * a[:1], weight * a)
        kernels = (np.concatenate([k[0][::-1], k[1], k[2]]) for k in both)
        return sum(
            fftconvolve(k, f[:, None], axes=0)[len(nu) : -len(nu)].sum(-1)
            for k, f in zip(kernels, (upper, lower), strict=True)
        )

    def over_matsubara(values, sign):
        """πT Σ_m λ(ω - iω_m) values_m, with λ(z) = ∫dν α²F [1/(ν - z) + 1/(ν + z)]."""
        poles = 1 / (omega - 1j * matsubara.T) + sign / (omega + 1j * matsubara.T)
        sums = np.pi * t * poles @ values
        return integral(-sums, sums)

    def over_phonons(g):
        fermi = integral(expit(omega / t) * g, expit(-omega / t) * g)
        return 1j * np.pi * (integral(g, g, bose) + fermi)

    w0 = omega + 1j * over_matsubara(matsubara / root, -1)
    phi0 = over_matsubara(delta / root, 1)
    phi0 = phi0 - 2 * np.pi * t * dense.mu_star @ (weights * delta / root).sum(0)
    w, phi = w0 + 1j, phi0
    for _ in range(60):
        root = np.sqrt(w**2 - phi**2)
        root *= np.where(root.imag < 0, -1, 1)
        w, phi = w0 + over_phonons(w / root), phi0 + over_phonons(phi / root)
    kept = (omega[:, 0] > 0.5) & (omega[:, 0] < 80)
    return omega[kept, 0], (omega * phi / w)[kept], (w / omega)[kept]


@pytest.mark.parametrize(
    ("coupling", "tc", "edge", "ratio"),
    [(0.9, 12.79213, 2.12374, 3.853), (1.6, 29.55792, 5.7734, 4.533)],
)
def test_gap_edges_of_debye_spectra(coupling, tc, edge, ratio):
    found = real_axis(state_of(Isotropic(debye(coupling), 0.13, 300.0), 1.0))
    assert found.converged
    assert found.gap_edge == pytest.approx(edge, rel=3e-5)
    assert found.gap_ratio(tc) == pytest.approx(ratio, abs=5e-4)
    omega, dos = np.asarray(found.frequencies), np.asarray(found.dos)
    assert np.abs(dos[omega < 0.99 * edge]).max() < 1e-4
    assert omega[dos.argmax()] == pytest.approx(edge, rel=0.02)


@pytest.mark.parametrize(
    ("alpha2f", "mu_star", "temperature", "kind"),
    [
        (2 * NIOBIUM_LIKE[1], 0.13, 22.0, Isotropic),
        pytest.param(2 * TWO_BANDS, MU_STARS, 35.0, Isotropic, marks=pytest.mark.long),
        pytest.param(
            2 * NIOBIUM_LIKE[1], 0.13, 22.0, TruncatedIsotropic, marks=pytest.mark.long
        ),
    ],
)
def test_against_direct_sums(alpha2f, mu_star, temperature, kind):
    omega, gap, z = by_direct_sums(alpha2f, mu_star, temperature, kind is not Isotropic)
    model = kind(Spectrum(NIOBIUM_LIKE[0], alpha2f), mu_star, 300.0)
    found = real_axis(state_of(model, temperature), omega, points=4096)
    assert np.min(found.gap_edge) > 1
    assert_close(np.reshape(found.gap, gap.shape), gap, 1e-3)
    assert_close(np.reshape(found.z, z.shape), z, 1e-3)


@pytest.mark.long
def test_weak_coupling_is_bcs():
    model = Isotropic(debye(0.2))
    cold = model.choose_bases(temperature=0.03)
    tc = eliashberg.critical_temperature(model, cold).tc
    state = eliashberg.superconducting_state(model, cold)
    found = real_axis(state, float(state.gap_iw[0]) * np.array([0, 0.6, 1.25, 2.6]))
    assert found.gap_ratio(tc) == pytest.approx(2 * np.pi / np.exp(np.euler_gamma), rel=3e-4)
    assert np.asarray(found.dos) == pytest.approx([0, 0, 5 / 3, 13 / 12], abs=1e-3)


@pytest.mark.parametrize(
    ("model", "temperature"),
    [
        (NIOBIUM, 1.0),
        (NIOBIUM, 9.0),
        (Isotropic(Spectrum.einstein(20.0, 2.0), 0.1, 200.0), 20.0),
        (Isotropic(debye(1.6, UNEVEN)), 3.0),
        (Isotropic(Spectrum(NIOBIUM_LIKE[0], TWO_BANDS), MU_STARS, 300.0), 5.0),
    ],
)
def test_cauchy_integral_gives_the_matsubara_values(model, temperature):
    state = state_of(model, temperature)
    found = real_axis(state, reach=600.0)
    omega, nu = np.asarray(found.frequencies), np.asarray(state.frequencies)[:12, None]
    z, gap, z_iw, gap_iw = (
        np.reshape(y, (len(y), -1)) for y in (found.z, found.gap, state.z_iw, state.gap_iw)
    )

    def cauchy(f):
        kernel = 2 / np.pi * omega / (omega**2 + nu**2)
        return np.trapezoid(kernel[..., None] * f.imag, omega, axis=1)

    # Im ωZ tends to a constant, whose part beyond the last frequency is added.
    tail = 2 / np.pi * omega[-1] * z[-1].imag * np.arctan(nu / omega[-1]) / nu
    assert_close(1 + cauchy(z) + tail, z_iw[:12], 3e-4)
    phi = cauchy(z * gap) - (z_iw * gap_iw)[:12]  # less an unknown constant
    assert np.ptp(phi, axis=0).max() < 3e-4 * (z_iw * gap_iw).max()


def test_the_density_of_states_keeps_its_weight():
    omega = np.linspace(0, 250, 50001)
    found = real_axis(state_of(Isotropic(debye(1.6), 0.13, 300.0), 20.0), omega)
    dos, edge = np.asarray(found.dos), float(found.gap_edge)
    tail = (complex(np.asarray(found.gap)[-1]) ** 2).real / (2 * omega[-1])
    assert dos.min() >= 0
    assert abs(np.trapezoid(dos - 1, omega) + tail) < 5e-4 * edge


def test_a_gap_of_the_other_sign_has_an_edge():
    spectrum = Spectrum.einstein(30.0, np.array([[0.9, 0.01], [0.02, 0.6]]))
    state = state_of(Isotropic(spectrum, np.array([[0.1, 0.2], [0.3, 0.1]]), 300.0), 1.0)
    gaps = np.asarray(state.gap_iw)[0]
    assert gaps.prod() < 0
    assert np.asarray(real_axis(state, **FEW).gap_edge) == pytest.approx(abs(gaps), rel=0.03)


def test_without_a_gap():
    omega = np.array([-100.0, 0.5, 100.0])
    normal = real_axis(eliashberg.normal_state(NIOBIUM, bases()), omega)
    hot = real_axis(state_of(NIOBIUM, 300.0), omega)
    for found in (normal, hot):
        assert found.converged
        assert found.gap_edge == 0
        assert not np.any(found.gap)
        assert np.asarray(found.dos) == pytest.approx(1)
    z, (nu, alpha2f) = np.asarray(normal.z), NIOBIUM_LIKE
    assert z[0] == z[2].conj()
    assert z[1].real == pytest.approx(1.95, rel=1e-3)
    assert 100 * z[2].imag == pytest.approx(np.pi * np.trapezoid(alpha2f, nu), rel=1e-3)


def test_thermal_phonons_close_the_edge_just_below_tc():
    state = state_of(Isotropic(debye(1.6), 0.13, 300.0), 29.55)
    found = real_axis(state, **FEW)
    assert found.converged
    assert state.gap_iw[0] > 0
    assert found.gap_edge == 0


def test_failures_are_reported():
    with pytest.warns(RuntimeWarning, match="after 2 iterations"):
        assert not real_axis(state_of(NIOBIUM, 2.0), max_iterations=2, **FEW).converged
    with pytest.warns(RuntimeWarning, match="Not converged"):
        state = state_of(NIOBIUM, 2.0, max_iterations=5)
    with pytest.warns(RuntimeWarning, match="state on the imaginary axis"):
        assert not real_axis(state, **FEW).converged


def test_refusals(tmp_path):
    state = state_of(NIOBIUM, 2.0)
    wide = eliashberg.FullBandwidth(NIOBIUM.spectrum, [-1e3, 1e3], [1.0, 1.0])
    batch = jax.tree.map(lambda x: np.stack([x, x]), state)
    for error, text, call in [
        (TypeError, "superconducting_state", lambda: real_axis(NIOBIUM)),
        (TypeError, "Solve an Isotropic", lambda: real_axis(replace(state, model=wide))),
        (ValueError, "jax.vmap", lambda: real_axis(batch)),
        (ValueError, "Give reach", lambda: real_axis(state, [-1000.0])),
        (ValueError, "at least one", lambda: real_axis(state, 1.0)),
        (TypeError, "must be real", lambda: real_axis(state, [1j])),
        (ValueError, "limited to", lambda: real_axis(state, points=2**21)),
        (TypeError, "RealAxis", lambda: irjax.save(tmp_path / "a", real_axis(state, **FEW))),
    ]:
        with pytest.raises(error, match=text):
            call()


def test_plots():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    model = Isotropic(Spectrum(NIOBIUM_LIKE[0], TWO_BANDS), MU_STARS, 300.0)
    found = real_axis(state_of(model, 12.0), **FEW)
    gap, z, dos = (
        irjax.plot.real_axis(found, of=name, ax=ax)
        for name, ax in zip(("gap", "z", "dos"), figure.subplots(3), strict=True)
    )
    assert np.array_equal(gap.lines[3].get_ydata(), np.asarray(found.gap)[:, 1].imag)
    assert z.get_ylim()[1] < 10
    assert 2 < dos.get_xlim()[1] / np.max(found.gap_edge) < 10
    assert dos.get_legend().get_texts()[1].get_text() == "12 K, band 2"
    with pytest.raises(ValueError, match="'gap', 'z' or 'dos'"):
        irjax.plot.real_axis(found, of="phi")
    with pytest.raises(TypeError, match=r"eliashberg\.real_axis"):
        irjax.plot.real_axis(model)


def observed(x, **options):
    """The gap edge and Re Δ among the phonons, from a tilt of α²F, μ* and T."""
    nu, alpha2f = NIOBIUM_LIKE
    model = Isotropic(Spectrum(nu, alpha2f * (1 + x[0] * nu / 30)), x[1], 300.0)
    found = real_axis(state_of(model, x[2]), [20.0], **FEW, **options)
    return jnp.append(found.gap_edge, found.gap.real)


@pytest.mark.long
def test_derivatives_in_a_batch():
    def edge(x, tol):
        return observed(x, tol=tol, max_iterations=40)[0]

    x = np.array([[0.1, 0.13, 1.5], [0.1, 0.13, 8.0], [0.1, 0.13, 30.0], [0.1, 0.13, 8.0]])
    tol = np.array([1e-10, 1e-10, 1e-10, 1e-30])
    values, gradients = quick_jit(jax.vmap(jax.value_and_grad(edge)))(x, tol)
    for i in (0, 1):
        assert_close(values[i], observed(x[i])[0], 1e-8)
        assert_close(gradients[i], central_difference(observed, x[i], 1e-4)[0], 1e-5)
    assert values[2] == 0
    assert not np.any(gradients[2])
    assert np.isnan(gradients[3]).all()


@pytest.mark.long
def test_forward_derivative_of_truncated_sums():
    model = TruncatedIsotropic(NIOBIUM.spectrum, 0.13, 300.0)
    own = model.choose_bases(temperature=2.0)

    def curves(x):
        state = eliashberg.superconducting_state(replace(model, mu_star=x[0]), own, 5.0)
        found = real_axis(state, [-20.0, 0.0, 3.0], **FEW)
        return jnp.concatenate([found.gap_edge[None], found.gap, found.dos])

    x = np.array([0.13])
    assert_close(quick_jit(jax.jacfwd(curves))(x), central_difference(curves, x, 1e-5), 1e-4)


@pytest.mark.long
def test_it_lowers_for_accelerators():
    check_lowering(lambda state: real_axis(state, **FEW).dos, state_of(NIOBIUM, 2.0))


@pytest.mark.usefixtures("single_precision")
def test_single_precision():
    model = Isotropic(debye(0.9), 0.13, 300.0)
    coarse = model.choose_bases(temperature=1.0, eps=1e-6)
    found = real_axis(eliashberg.superconducting_state(model, coarse))
    assert found.converged
    assert found.gap.dtype == np.complex64
    assert found.gap_edge == pytest.approx(2.12374, rel=3e-4)
