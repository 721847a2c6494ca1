import jax
import numpy as np
import pytest

import irjax
from irjax import embedding, lattice
from tests.support.transformations import assert_close, central_difference
from tests.support.two_particle import hubbard

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore:The bath is too small"),
]


def non_local(sigma):
    sigma = np.reshape(sigma, (len(sigma), -1))
    return sigma - sigma.mean(axis=1, keepdims=True)


def test_it_tends_to_the_second_order():
    errors, bases = [], hubbard(4, 0.1, 0.8, -0.2).choose_bases(2.0)
    for u in 0.1, 0.01:
        model = hubbard(4, u, 0.8, -0.2)
        found = non_local(embedding.dual_fermions(model, bases, bath=4).sigma_iw)
        second = non_local(lattice.second_order(model, bases))
        errors.append(np.abs(found - second).max() / np.abs(second).max())
    assert errors[1] < errors[0] / 5 < 0.01


@pytest.mark.parametrize(
    ("sites", "u", "mu", "share"),
    [(4, 4.0, 2.0, 0.15), (6, 8.0, 1.0, 0.3), (6, -3.0, -1.0, 0.3)],
)
def test_on_a_ring_it_is_nearer_to_the_exact_answer_than_dmft(sites, u, mu, share):
    hop, v = np.roll(np.eye(sites), 1, 0), np.zeros((sites,) * 4)
    v[(np.arange(sites),) * 4] = u
    ring = embedding.Impurity(-hop - hop.T - mu * np.eye(sites), v)
    exact = embedding.exact(ring, ring.choose_bases(1.5, 1e-6))
    filling = float(np.trace(exact.density_matrix)) / sites
    model = lattice.Hubbard.from_hoppings({(1,): 1.0}, (sites,), u, filling=filling)
    bases = model.choose_bases(1.5)
    local = embedding.dmft(model, bases, bath=3)
    dual = embedding.dual_fermions(model, bases, bath=3, start=local)
    assert dual.converged
    assert float(dual.filling) == pytest.approx(filling)

    # Σ - μ, which does not depend on how the two are parted.
    truth = 1j * np.pi / 1.5 - model.dispersion - 1 / np.fft.fft(exact.g_iw[0, :, 0])
    ours = dual.sigma_iw[0] + dual.sigma_exchange - dual.mu
    dmft = local.sigma_iw[0] + local.sigma_static - local.mu
    assert np.linalg.norm(ours - truth) < share * np.linalg.norm(dmft - truth)
    assert float(dual.energy) == pytest.approx(
        float(exact.energy) / sites + mu * filling, abs=0.02
    )


def test_electrons_and_holes_agree_and_nothing_is_left_without_u():
    bases = hubbard(4, 4.0, 0.8).choose_bases(1.0)
    few, many, free = (
        embedding.dual_fermions(hubbard(4, *x), bases, bath=3, frequencies=12)
        for x in ((4.0, 0.8), (4.0, 1.2), (0.0, 0.8))
    )
    assert float(many.energy - few.energy) == pytest.approx(4 * 0.2)
    assert free.converged
    assert np.abs(free.sigma_iw).max() < 1e-8


def test_more_frequencies_change_little(tmp_path):
    model = hubbard(4, 4.0, 0.9)
    bases = model.choose_bases(2.0)
    few, more = (
        embedding.dual_fermions(model, bases, bath=3, frequencies=x) for x in (16, 28)
    )
    assert_close(non_local(few.sigma_iw)[0], non_local(more.sigma_iw)[0], 3e-3)
    assert_close(few.chi_spin_iw, more.chi_spin_iw, 3e-3)
    local = embedding.susceptibility(embedding.dmft(model, bases, bath=3))
    assert 0.7 * local[2, 2] < few.chi_spin_iw[0, 2, 2].real < local[2, 2]
    irjax.save(tmp_path / "a.npz", few)
    assert irjax.load(tmp_path / "a.npz").method == "dual-fermions"
    with pytest.raises(ValueError, match="multiple of 4"):
        embedding.dual_fermions(model, bases, frequencies=18)
    with pytest.raises(ValueError, match="limit is 128"):
        embedding.dual_fermions(model, model.choose_bases(100.0, 1e-6))


@pytest.mark.long
def test_it_stays_paramagnetic_below_the_neel_temperature_of_dmft():
    model = hubbard(6, 4.0, 1.0)
    bases = model.choose_bases(5.0)
    with pytest.raises(ValueError, match="unstable"):
        embedding.susceptibility(embedding.dmft(model, bases, bath=3))
    result = embedding.dual_fermions(model, bases, bath=3)
    assert result.converged
    assert 0.7 < result.stoner < 1


@pytest.mark.long
def test_derivatives_and_jit():
    bases = irjax.FiniteTempBasisSet(1.0, 32.0, 1e-10)

    def f(x):
        model = lattice.Hubbard.from_hoppings({(1,): x[1]}, (4,), x[0], filling=0.9)
        result = embedding.dual_fermions(model, bases, bath=2, frequencies=8, tol=1e-10)
        return result.energy + result.chi_spin_iw[0, 2].real + result.stoner

    x = np.array([3.0, 1.0])
    assert_close(jax.grad(f)(x), central_difference(f, x, 1e-2), 1e-5)
    assert_close(jax.jit(f)(x), f(x), 1e-7)
