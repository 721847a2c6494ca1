from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import entr, expit

import irjax
from irjax import lattice, molecule
from irjax.lattice import thermodynamics
from tests.support.lattices import ring_as_molecule, shared_bases, square
from tests.support.transformations import (
    assert_close,
    central_difference,
    has_linear_solve,
    quick_jit,
)

pytestmark = pytest.mark.usefixtures("unoptimised")

BETA = 3.0
SOLVERS = [
    pytest.param(lattice.gf2, marks=pytest.mark.long),
    pytest.param(lattice.gw, marks=pytest.mark.long),
    lattice.flex,
]


def values_of(potentials):
    return np.array([potentials.grand_potential, potentials.free_energy, potentials.entropy])


def test_free_fermions(tmp_path):
    model = square(4, 0.0, mu=-0.7)
    irjax.save(tmp_path / "free.npz", lattice.flex(model, shared_bases(BETA)))
    xi = np.asarray(model.dispersion) + 0.7
    omega, f = -2 * np.logaddexp(0, -BETA * xi).mean() / BETA, expit(-BETA * xi)
    expected = [omega, omega - 1.4 * f.mean(), 2 * np.mean(entr(f) + entr(1 - f))]
    result = irjax.load(tmp_path / "free.npz")
    assert_close(values_of(thermodynamics(model, result)), expected, 1e-11)


@pytest.mark.parametrize("solver", SOLVERS)
def test_slopes_are_the_energy_and_the_true_mu(solver):
    # Without inversion symmetry, χ₀ is complex.
    hoppings = {(1, 0): 1.0, (0, 1): 0.8, (1, 1): 0.3j}
    model = lattice.Hubbard.from_hoppings(hoppings, (4, 4), 2.0, filling=0.8)
    bases = shared_bases(BETA)

    def beta_f(x):
        doped = replace(model, filling=x[1])
        return x[0] * thermodynamics(doped, solver(doped, bases.rescale(x[0]))).free_energy

    result = solver(model, bases)
    mu = float(result.mu) + 2.0 * 0.8 / 2
    slopes = central_difference(beta_f, np.array([BETA, 0.8]), 2e-3)
    assert_close(slopes, [result.energy, BETA * mu], 1e-8)
    omega, free_energy, entropy = values_of(thermodynamics(model, result))
    assert free_energy - omega == pytest.approx(0.8 * mu, abs=1e-10)
    assert entropy == pytest.approx(BETA * (float(result.energy) - free_energy), abs=1e-9)

    # The same state at a fixed μ.
    if solver is lattice.flex:
        model = replace(model, filling=None, mu=result.mu)
        again = values_of(thermodynamics(model, solver(model, bases)))
        assert_close(again, [omega, free_energy, entropy], 1e-9)


def test_wrong_results_are_refused():
    model, bases = square(4, 2.0, filling=0.8), shared_bases(BETA)
    result = lattice.flex(model, bases)
    for change in {"u": 2.00001}, {"filling": 0.80001}:
        with pytest.raises(ValueError, match="does not solve"):
            thermodynamics(replace(model, **change), result)
    for other in square(6, 2.0, filling=0.8), square(4, 2.0, mu=result.mu):
        with pytest.raises(ValueError, match="Pass the model that was solved"):
            thermodynamics(other, result)
    for method in "second-order", "custom":
        with pytest.raises(ValueError, match="Use gf2, gw or flex"):
            thermodynamics(model, replace(result, method=method))
    with pytest.raises(ValueError, match="has not converged"):
        thermodynamics(model, replace(result, converged=np.False_))
    with pytest.raises(TypeError, match="Hubbard"):
        thermodynamics(result, model)


@pytest.mark.long
def test_ring_with_distant_repulsion_as_a_molecule():
    model = lattice.Hubbard.from_hoppings({1: 1.0}, (4,), 1.5, filling=0.75, v={1: 0.4})
    ring, bases = ring_as_molecule(model, 3), shared_bases(BETA)
    whole = molecule.thermodynamics(ring, molecule.gw(ring, bases, tol=1e-11))
    per_site = thermodynamics(model, lattice.gw(model, bases))
    assert_close(4 * values_of(per_site), values_of(whole), 1e-9)


@pytest.mark.long
def test_derivatives_and_specific_heat():
    bases = shared_bases(BETA)

    def potentials(x):
        model = square(4, x[1], filling=x[2])
        return thermodynamics(model, lattice.flex(model, bases.rescale(x[0]), tol=1e-12))

    def free_energy(x):
        return potentials(x).free_energy

    x = np.array([BETA, 2.0, 0.8])
    gradient = quick_jit(jax.grad(free_energy)).lower(x)
    assert not has_linear_solve(gradient)
    assert_close(gradient.compile()(x), central_difference(free_energy, x, 2e-3), 1e-8)

    def all_three(x):
        return jnp.array(jax.tree.leaves(potentials(x)))

    expected = central_difference(lambda x: values_of(potentials(x)), x, 2e-3)
    assert_close(quick_jit(jax.jacfwd(all_three))(x), expected, 1e-7)
