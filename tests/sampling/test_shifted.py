import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import irjax

BETA = 10.0
BASIS = irjax.FiniteTempBasis("F", BETA, 10.0, 1e-12)
levels = st.floats(-10, 10)


def fermi(x, beta=BETA):
    return (1 - np.tanh(beta * x / 2)) / 2


def pole(n, level, beta=BETA):
    return 1 / (1j * np.pi * n / beta - level)


@given(levels, levels, st.sampled_from([2, -6, 40, 5000]))
def test_a_bubble_is_summed_and_interpolated(a, b, m):
    sampling = irjax.ShiftedSampling(BASIS, [0, m])
    values, n = pole(sampling.wn, a) * pole(sampling.wn + m, b), np.arange(-6001, 600, 14)
    exact = (fermi(a) - fermi(b)) / (1j * np.pi * m / BETA + a - b)
    assert abs(sampling.sum(values) - exact) < 1e-11
    assert (
        np.abs(sampling.interpolate(values, n) - pole(n, a) * pole(n + m, b)).max() < 1e-10
    )


@given(levels, st.floats(0.01, 10))
def test_a_boson_may_have_any_static_value(level, energy):
    sampling = irjax.ShiftedSampling(BASIS, [0, -5])
    p = sampling.wn
    boson = pole(5 - p, energy) + 3.0 * (p == 5)
    exact = (fermi(level) - 1 - 1 / np.expm1(BETA * energy)) * pole(5, level + energy)
    exact += 3 * pole(5, level) / BETA
    assert abs(sampling.sum(pole(p, level) * boson) - exact) < 1e-9


def test_bosonic_frequencies_and_a_derivative_in_beta():
    bosons = irjax.FiniteTempBasis("B", BETA, 10.0, 1e-12)

    def total(beta):
        sampling = irjax.ShiftedSampling(bosons.rescale(beta), [0, 3])
        return sampling.sum(pole(sampling.wn + 3, 0.2, beta)).real

    assert float(total(BETA)) == pytest.approx(fermi(0.2) - 1 / 2, abs=1e-11)
    slope = -0.2 * fermi(0.2) * fermi(-0.2)
    assert float(jax.jit(jax.grad(total))(BETA)) == pytest.approx(slope, abs=1e-10)


def test_bad_input():
    sampling = irjax.ShiftedSampling(BASIS, [0, 2])
    with pytest.raises(ValueError, match="integers"):
        irjax.ShiftedSampling(BASIS, [0.5])
    with pytest.raises(ValueError, match="frequencies wn"):
        sampling.sum(np.ones(3))
    with pytest.raises(ValueError, match="odd"):
        sampling.interpolate(sampling.wn, 2)
