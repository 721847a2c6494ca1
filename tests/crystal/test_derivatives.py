"""Against finite differences, also in directions that break the symmetry."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from irjax import crystal
from tests.support.crystals import dimers, model, small_bases
from tests.support.transformations import (
    assert_close,
    central_difference,
    check_lowering,
    quick_jit,
    random_complex,
)

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("unoptimised")]


def varied(system, x):
    """Along two directions without any symmetry."""
    rng = np.random.default_rng(1)
    dh, dv = random_complex(rng, *system.h.shape), random_complex(rng, *system.v.shape)
    return dataclasses.replace(
        system,
        h=system.h + x[0] * (dh + dh.conj().mT) / 10,
        v=system.v + x[1] * (dv + dv.conj().mT.swapaxes(0, 1)) / 30,
    )


def observed(result):
    bond = result.density_matrix[..., 1, 0, 1].sum()
    return jnp.stack([result.energy, bond.real + bond.imag])


@pytest.mark.parametrize(
    ("solver", "system", "keywords"),
    [
        (crystal.gw, dimers, {"head_correction": True}),
        (crystal.gf2, dimers, {}),
        (crystal.gw, lambda: model(n_electrons=(1, 0.5)), {}),
    ],
)
def test_in_h_the_factors_and_beta(solver, system, keywords):
    def f(x):
        bases = small_bases().rescale(4 + x[2])
        return observed(solver(varied(system(), x), bases, tol=1e-12, **keywords))

    x = np.zeros(3)
    assert_close(jax.jacrev(f)(x), central_difference(f, x, 1e-3), 1e-7)


def test_traced_arrays_may_have_the_symmetry_or_not():
    def f(x):
        return observed(crystal.gw(varied(dimers(), x), small_bases(), tol=1e-12))

    points = np.array([[0.0, 0.0], [0.1, 0.0], [0.0, 0.1]])
    expected, compiled = [f(x) for x in points], quick_jit(f)
    assert_close([compiled(x) for x in points], expected, 1e-10)
    assert_close(quick_jit(jax.vmap(f))(points), expected, 1e-10)
    slopes = central_difference(compiled, points[0], 1e-3)
    assert_close(quick_jit(jax.jacfwd(f))(points[0]), slopes, 1e-7)


def test_in_mu_and_beta_with_the_symmetry_kept():
    def f(x):
        return observed(
            crystal.gw(dimers(), small_bases().rescale(x[1]), mu=x[0], tol=1e-12)
        )

    x = np.array([0.1, 4.0])
    assert_close(quick_jit(jax.jacrev(f))(x), central_difference(f, x, 1e-3), 1e-7)


@pytest.mark.filterwarnings("ignore:.*not converged in the mesh")
@pytest.mark.parametrize("solver", [crystal.gw, crystal.gf2])
def test_a_cold_insulator_s_energy_and_gap(solver):
    system = dataclasses.replace(model(), madelung=0.5)
    bases = system.choose_bases(200.0)

    def f(x):
        result = solver(varied(system, x), bases, tol=1e-12)
        levels = crystal.quasiparticles(result)
        return jnp.stack([result.energy, levels.direct_gap])

    x = np.array([0.1, 0.1])
    ours, theirs = jax.jacrev(f)(x), central_difference(f, x, 1e-3)
    assert_close(ours[0], theirs[0], 1e-7)
    assert_close(ours[1], theirs[1], 1e-5)


def test_the_free_energy_s_slopes_are_the_density_and_the_entropy():
    system = dimers()

    def free_energy(h, beta):
        changed = dataclasses.replace(system, h=h)
        result = crystal.gw(changed, small_bases().rescale(beta), tol=1e-12)
        found = crystal.thermodynamics(changed, result)
        return found.free_energy, (result.density_matrix, found.entropy)

    (in_h, in_beta), (rho, entropy) = jax.grad(free_energy, (0, 1), has_aux=True)(
        system.h, 4.0
    )
    assert_close(in_h, rho.mT / 9, 1e-8)
    assert 16 * in_beta == pytest.approx(float(entropy), rel=1e-7)


def test_no_gradient_without_convergence():
    def energy(h):
        return crystal.gw(
            dataclasses.replace(model(), h=h), small_bases(), max_iterations=2
        ).energy

    assert np.isnan(quick_jit(jax.grad(energy))(model().h)).all()


@pytest.mark.usefixtures("single_precision")
@pytest.mark.parametrize("solver", [crystal.gw, crystal.gf2])
def test_a_gradient_lowers_for_accelerators(solver):
    bases = model().choose_bases(4.0, 1e-6)
    check_lowering(jax.grad(lambda system: solver(system, bases).energy), model())
