from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import irjax
from irjax.exchange import TightBinding, free_energy, liechtenstein
from tests.support.magnets import (
    CELL,
    by_sum_over_states,
    in_real_space,
    magnet,
    one_band,
    with_turned_spins,
)
from tests.support.transformations import assert_close

pytestmark = pytest.mark.usefixtures("unoptimised")

METALS = (0, 1)


@pytest.fixture(scope="module")
def bases():
    return irjax.FiniteTempBasisSet(20.0, 1024 / 20)


def assert_exact(result, tol=1e-11):
    exact = by_sum_over_states(result.model, float(result.beta), result.atoms, result.mu)
    for found, expected in zip(
        (result.j, result.charges, result.moments), exact, strict=True
    ):
        assert_close(found, expected, tol)


@given(
    st.integers(0, 99), st.sampled_from([1, -1]), st.floats(0.5, 200), st.floats(-0.6, 0.6)
)
def test_against_a_sum_over_states(bases, seed, sign, beta, mu):
    model = magnet(seed, (1, sign), nonlocal_splitting=0.01, mu=mu)
    result = liechtenstein(model, bases.rescale(beta), atoms=METALS)
    assert_exact(result)
    assert result.n_electrons == pytest.approx(np.sum(result.charges))


@pytest.mark.parametrize("signs", [(1, 1), (1, -1)], ids=["ferro", "antiferro"])
def test_j_is_the_curvature_of_the_free_energy(bases, signs):
    model = magnet(1, signs)
    result = liechtenstein(model, bases, atoms=METALS)
    assert np.sign(result.moments[:2]).tolist() == list(signs)

    def energy(angles):
        return free_energy(with_turned_spins(model, METALS, angles), 20.0, model.mu)

    # E = -Σ J_ij e_i·e_j, where e_i·e_j = s_i s_j cos(θ_i - θ_j).
    curvature = np.array(jax.jit(jax.hessian(energy))(np.zeros((2, 6))))[:, 0]
    assert_close(curvature[METALS, METALS, 0] / 2, result.j0, 1e-9)
    curvature[METALS, METALS, 0] = 0
    j = -curvature / 2 * np.outer(signs, signs)[..., None]
    assert_close(j.reshape(result.j.shape), result.j, 1e-9)
    assert_close(result.j0_single_site, result.j0, 1e-11)


def test_sum_rule_needs_a_local_splitting(bases):
    model = magnet(1, nonlocal_splitting=0.02)
    result = liechtenstein(model, bases, atoms=METALS)
    assert np.abs(result.j0 - result.j0_single_site).min() > 1e-4

    def energy(angle):
        angles = np.zeros((2, 6))
        angles[0, 0] = angle
        levels = np.linalg.eigvalsh(with_turned_spins(model, METALS, angles))
        return -np.logaddexp(0, 20 * (0.2 - levels)).sum() / 20

    curvature = (energy(1e-3) - 2 * energy(0) + energy(-1e-3)) / 1e-6
    assert result.j0_single_site[0] == pytest.approx(curvature / 2, abs=1e-7)


def test_doubled_cell_gives_the_same_j(bases, monkeypatch):
    model = magnet(2, nonlocal_splitting=0.01)
    h = np.zeros((2, 3, 3, 2, 4, 2, 4), complex)
    for (x, y, _), *blocks in zip(model.vectors, model.h_up, model.h_down, strict=True):
        for half in (0, 1):
            cell, other = divmod(half + y, 2)
            h[:, x + 1, cell + 1, half, :, other] = blocks
    doubled = TightBinding(
        *h.reshape(2, 9, 8, 8),
        model.vectors,
        (3, 1, 1),
        model.mu,
        cell=CELL * [[1], [2], [1]],
        positions=np.vstack([model.positions, model.positions + CELL[1]]),
        elements=model.elements * 2,
        orbital_atoms=[*model.orbital_atoms, *(3 + a for a in model.orbital_atoms)],
    )
    single = liechtenstein(model, bases, atoms=METALS)
    monkeypatch.setattr(
        "irjax.linalg.products._FEW_TERMS", 4
    )  # the way that large cells take
    double = liechtenstein(doubled, bases, atoms=["Fe", "Co"])
    assert double.atoms == (0, 1, 3, 4)
    assert_close(double.j[:2, :2, :, 0], single.j[:, :, :, 0], 1e-12)
    assert_close(double.j[:2, 2:, :, 0], single.j[:, :, :, 1], 1e-12)
    assert_close(double.j0, np.tile(single.j0, 2), 1e-12)
    assert double.ordering().temperature == pytest.approx(single.ordering().temperature)


def test_superexchange_in_closed_form(bases):
    """Half filled and split by Δ, a chain has J₁ = -t²/2Δ to leading order."""
    result = liechtenstein(one_band((12,), splitting=40.0, mu=0.0), bases)
    assert result.j[0, 0, 1] == pytest.approx(-0.25 / 80, rel=3e-3)
    assert result.moments == pytest.approx(1, abs=1e-12)
    assert result.ordering().q == 0.5


@given(st.floats(1e-6, 8 - 1e-6) | st.sampled_from([1.0, 4.0, 4.5]), st.floats(0.5, 150))
def test_electron_count(bases, electrons, beta):
    result = liechtenstein(magnet(n_electrons=electrons), bases.rescale(beta), atoms=METALS)
    levels = np.linalg.eigvalsh(in_real_space(result.model))
    count = np.exp(-np.logaddexp(0, beta * (levels - float(result.mu)))).sum() / 6
    assert count == pytest.approx(electrons, rel=1e-11)
    assert result.n_electrons == pytest.approx(electrons, abs=1e-11)


def test_bands_beyond_the_window(bases):
    model, cold = magnet(), bases.rescale(1000.0)
    with pytest.raises(ValueError, match=r"beyond wmax = 1\.024.*choose_bases"):
        liechtenstein(model, cold, atoms=METALS)
    result = jax.jit(lambda m: liechtenstein(m, cold, atoms=METALS))(model)
    for values in (result.j0, result.j[0, 1], result.moments, result.mu):
        assert np.isnan(values).all()


def test_chosen_bases_at_low_temperature():
    model = magnet(3)
    bases = model.choose_bases(2e4, 1e-14)
    reach = np.abs(np.linalg.eigvalsh(in_real_space(model)) - 0.2).max()
    assert 1.25 * reach <= bases.wmax < 2.5 * reach
    assert_exact(liechtenstein(model, bases, atoms=METALS), 1e-9)


def test_single_precision(single_precision):
    model = magnet(n_electrons=3.3)
    result = liechtenstein(model, irjax.FiniteTempBasisSet(20.0, 1024 / 20, 1e-6))
    assert result.j.dtype == result.ordering().temperature.dtype == np.float32
    assert_exact(result, 1e-3)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        ("Mn", "Unknown element 'Mn': the cell has Fe, Co, O"),
        (["Fe2"], "no atom 'Fe2'.*Fe1, Co1, O1"),
        ([3], "no atom 3.*0 to 2"),
        ([], "empty"),
        ("O", "No orbital belongs to 'O'. Choose among Fe1, Co1"),
    ],
)
def test_bad_atoms(bases, atoms, message):
    model = replace(magnet(), orbital_atoms=["Co1", 0, None, "fe1"])
    with pytest.raises(ValueError, match=message):
        liechtenstein(model, bases, atoms=atoms)


def test_gradient_needs_more_memory(bases, monkeypatch):
    model = magnet(mesh=(4, 2, 1))
    monkeypatch.setattr(irjax._memory, "_device_memory", lambda _: 15 * 8 * 2 * 4**2 * 16)
    with pytest.raises(MemoryError, match="for derivatives of J"):
        jax.eval_shape(jax.grad(lambda m: liechtenstein(m, bases).j0[0]), model)


def test_bad_arguments(bases):
    with pytest.raises(TypeError, match="choose_bases"):
        liechtenstein(magnet(), 20.0)
    with pytest.raises(TypeError, match="TightBinding"):
        liechtenstein(bases, magnet())
    with pytest.raises(MemoryError, match="coarser mesh"):
        liechtenstein(magnet(mesh=(9999, 9999, 999)), bases)
