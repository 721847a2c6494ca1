import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from irjax import molecule
from irjax.engine.fermi_level import fermi_level
from tests.support.molecules import H4, hydrogen_chain, shared_bases
from tests.support.transformations import (
    assert_close,
    central_difference,
    check_lowering,
    check_transformations,
    quick_jit,
)

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("solver", [molecule.gf2, molecule.gw])
@pytest.mark.long
def test_under_transformations_in_a_gap_and_at_high_temperature(solver):
    system = hydrogen_chain(H4)
    bases, field = system.choose_bases(200.0, 1e-12), np.diag([1.0, 0.2, 0.0, -0.7])
    neighbours = 0.1 * (np.eye(4, k=1) + np.eye(4, k=-1))

    def observables(x):
        h, overlap = system.h + x[0] * field, np.eye(4) + x[3] * neighbours
        changed = dataclasses.replace(system, h=h, v=x[1] * system.v, overlap=overlap)
        result = solver(changed, bases.rescale(jnp.exp(x[2])), tol=1e-12)
        g = result.g_iw[1, 0, 1]
        return jnp.array(
            [result.energy, result.mu, result.density_matrix[0, 1], g.real, g.imag]
        )

    def loss(x):
        return observables(x) @ jnp.arange(1.0, 6.0)

    forward, gradient = jax.jit(observables), jax.jit(jax.grad(loss))
    jacobian, hessian = quick_jit(jax.jacfwd(observables)), quick_jit(jax.hessian(loss))
    points = jnp.array([[0.02, 1.0, np.log(200.0), 0.1], [0.02, 1.0, np.log(6.0), 0.1]])
    batched = quick_jit(jax.vmap(observables))
    assert_close(batched(points), [forward(x) for x in points], 1e-10)
    for x in points:
        slopes = central_difference(forward, x, 2e-3)
        assert_close(jacobian(x), slopes, 1e-7)
        assert_close(gradient(x), np.arange(1.0, 6.0) @ slopes, 1e-7)
        if solver is molecule.gf2:  # the polarisability tests the second derivative of GW
            assert_close(hessian(x), central_difference(gradient, x, 2e-3), 1e-6)

    # Where the thermal carriers fade into the tolerance, μ has no spurious slope in ln β.
    for beta in np.linspace(33, 78, 16):
        assert abs(jacobian(jnp.array([0.02, 1.0, np.log(beta), 0.0]))[1, 2]) < 0.01


@pytest.mark.parametrize(
    ("solver", "mu"), [(molecule.gw, None), (molecule.gf2, [-0.05, -0.3])]
)
@pytest.mark.long
def test_gradient_of_an_open_shell_in_its_factors(solver, mu):
    system = hydrogen_chain(H4[:3]).factorise()
    noise = np.random.default_rng(0).normal(size=system.v.shape) / 10

    def loss(x):
        changed = dataclasses.replace(system, v=system.v + x[0] * (noise + noise.mT))
        fixed = None if mu is None else jnp.array(mu) + x[2]
        result = solver(
            changed, shared_bases(1.0).rescale(jnp.exp(x[1])), mu=fixed, tol=1e-12
        )
        return result.energy + result.density_matrix[1, 0, 1] + result.mu[0]

    both = quick_jit(jax.value_and_grad(loss))
    for beta in (8.0, 500.0):
        x = jnp.array([0.0, np.log(beta), 0.0])
        assert_close(both(x)[1], central_difference(lambda x: both(x)[0], x, 1e-3), 1e-7)


@pytest.mark.parametrize("beta", [3.0, 2000.0])
def test_chemical_potential_at_degenerate_levels(beta):
    levels = np.diag([-1.0, -1.0, -1.0, 0.5, 0.5, 2.0])
    change = np.random.default_rng(0).normal(size=(2, 6, 6)) / beta
    change = change + change.swapaxes(1, 2)

    def mu(x):
        h = levels + x[0] * change[0] + x[1] * change[1]
        return fermi_level(h, beta * x[2], 3.0)

    check_transformations(mu, [0.0, 0.0, 1.0], step=3e-3)
    if beta > 100:
        assert mu([0, 0, 1.0]) == pytest.approx(
            -0.25 + np.log(3 / 2) / (2 * beta), abs=1e-14
        )


@pytest.mark.parametrize("solver", [molecule.gf2, molecule.gw])
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.long
def test_lowers_for_accelerators(solver, x64):
    with jax.enable_x64(x64):
        system = hydrogen_chain([0.0, 1.4])
        if x64:
            system = dataclasses.replace(
                system, n_electrons=(1, 1), overlap=np.eye(2)
            ).factorise()
        bases = system.choose_bases(10.0, 1e-6)
        check_lowering(jax.value_and_grad(lambda s, b: solver(s, b).energy), system, bases)
