import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from irjax import molecule
from tests.support.molecules import H4, hydrogen_chain, in_orbitals, shared_bases
from tests.support.transformations import assert_close, central_difference, quick_jit

pytestmark = pytest.mark.usefixtures("unoptimised")


def second_order(system, scale=1.0, einsum=jnp.einsum):
    v = np.asarray(system.v)
    w = 2 * v - v.transpose(2, 1, 0, 3)

    def self_energy(g):
        terms = v, g, g, g[::-1], w
        return scale * einsum("iabc,tad,tce,tfb,djef->tij", *terms, optimize="greedy")

    return self_energy


@pytest.mark.parametrize("beta", [5.0, 500.0])
@pytest.mark.parametrize("imaginary", [0, 0.3j])
def test_gf2_by_hand_in_overlapping_orbitals(beta, imaginary):
    noise = np.random.default_rng(0).normal(size=(2, 4, 4))
    system = in_orbitals(
        hydrogen_chain(H4), np.eye(4) + 0.2 * noise[0] + imaginary * noise[1]
    )
    ours = molecule.solve(system, shared_bases(beta), second_order(system))
    built_in = molecule.gf2(system, shared_bases(beta))
    assert ours.converged
    assert ours.energy == pytest.approx(float(built_in.energy), abs=1e-8)
    assert_close(ours.sigma_iw, built_in.sigma_iw, 1e-6)


def test_function_may_use_numpy_and_a_checkpoint(tmp_path):
    system, bases = hydrogen_chain(H4), shared_bases(5.0)
    in_numpy = second_order(system, einsum=np.einsum)
    runs = [molecule.solve(system, bases, in_numpy, checkpoint=tmp_path / "c") for _ in "12"]
    assert runs[1].iterations <= 2 < runs[0].iterations
    assert runs[1].energy == pytest.approx(
        float(molecule.gf2(system, bases).energy), abs=1e-8
    )


@pytest.mark.parametrize("beta", [5.0, pytest.param(500.0, marks=pytest.mark.long)])
def test_derivative_in_what_it_closes_over(beta):
    system, bases = hydrogen_chain(H4), shared_bases(beta)

    def energy(x):
        return molecule.solve(system, bases, second_order(system, x[0]), tol=1e-12).energy

    x = np.array([0.9])
    assert_close(quick_jit(jax.grad(energy))(x), central_difference(energy, x, 1e-2), 1e-7)


@pytest.mark.long
@pytest.mark.parametrize("beta", [5.0, 500.0])
def test_network_that_conserves_nothing(beta):
    system, bases = hydrogen_chain(H4), shared_bases(beta)
    weights = np.random.default_rng(0).normal(size=(2, 4, 4))

    def solve(x):
        layer = jnp.tanh(x[0] * weights[0] + x[1] * weights[1]) / 10
        return molecule.solve(system, bases, lambda g: layer @ g @ layer.T, tol=1e-11)

    x = np.array([0.4, 0.2])
    batch = quick_jit(jax.vmap(solve))(np.stack([x, 2 * x]))
    assert batch.converged.all()
    assert_close(batch.n_electrons, [4, 4], 1e-9)
    assert_close(batch.energy, [solve(x).energy, solve(2 * x).energy], 1e-9)
    slopes = central_difference(lambda x: solve(x).energy, x, 1e-2)
    assert_close(jax.grad(lambda x: solve(x).energy)(x), slopes, 1e-5)


def test_unrestricted_function_sees_both_spins():
    system, bases = hydrogen_chain([0.0, 1.4, 3.3]), shared_bases(50.0)
    v = np.asarray(system.v)

    def self_energy(g):
        lines = "iabc,tsad,tzce,tzfb,djef->tsij", "iabc,tsad,tsce,tsfb,ejdf->tsij"
        direct, exchange = (jnp.einsum(x, v, g, g, g[::-1], v) for x in lines)
        return direct - exchange

    energy = molecule.solve(system, bases, self_energy).energy
    assert energy == pytest.approx(float(molecule.gf2(system, bases).energy), abs=1e-8)


@pytest.mark.parametrize(
    ("self_energy", "error", "message"),
    [
        (np.zeros(3), TypeError, "must be a function"),
        (lambda g: g[0], ValueError, r"shape \(\d+, 4, 4\) of its G, but returns shape"),
        (lambda g: None, ValueError, "returns a NoneType"),
        (jnp.triu, ValueError, "Hermitian"),
        (lambda g: 1j * (jnp.triu(g) - jnp.tril(g)), ValueError, "give h a complex dtype"),
    ],
)
def test_bad_function(self_energy, error, message):
    with pytest.raises(error, match=message):
        molecule.solve(hydrogen_chain(H4), shared_bases(5.0), self_energy)


@pytest.mark.long
def test_traced_function_that_is_not_hermitian_does_not_converge():
    system, bases = dataclasses.replace(hydrogen_chain(H4), n_electrons=3), shared_bases(5.0)

    def energy(x):
        result = molecule.solve(system, bases, lambda g: x * jnp.triu(g))
        return result.energy, result.converged

    (value, converged), slope = quick_jit(jax.value_and_grad(energy, has_aux=True))(0.1)
    assert np.isnan(value)
    assert np.isnan(slope)
    assert not converged
