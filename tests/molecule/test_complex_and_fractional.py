import dataclasses

import jax
import numpy as np
import pytest
from scipy.special import expit

import irjax
from irjax import molecule
from tests.support.molecules import (
    H4,
    hydrogen_chain,
    in_orbitals,
    plain_solver,
    shared_bases,
)
from tests.support.transformations import (
    assert_close,
    central_difference,
    quick_jit,
    random_complex,
)

pytestmark = pytest.mark.usefixtures("unoptimised")

SOLVERS = [molecule.gf2, molecule.gw]
CURRENT = 1j * (np.eye(4, k=1) - np.eye(4, k=-1) + np.eye(4, k=-2) - np.eye(4, k=2))


def in_field(strength):
    system = hydrogen_chain(H4)
    return dataclasses.replace(system, h=system.h + strength * CURRENT)


@pytest.mark.parametrize("solver", [*SOLVERS, molecule.hartree_fock])
@pytest.mark.parametrize("factorised", [False, True])
@pytest.mark.parametrize("electrons", [4, pytest.param((3, 1), marks=pytest.mark.long)])
def test_unitary_rotation_changes_no_energy(solver, factorised, electrons, tmp_path):
    system = dataclasses.replace(hydrogen_chain(H4), n_electrons=electrons)
    system = system.factorise(1e-13) if factorised else system
    c = np.linalg.qr(random_complex(np.random.default_rng(0), 4, 4))[0]
    turned = dataclasses.replace(in_orbitals(system, c), overlap=None)
    real, ours = (solver(x, shared_bases(50.0)) for x in (system, turned))
    assert ours.converged
    assert ours.energy == pytest.approx(float(real.energy), abs=1e-8)
    assert_close(ours.density_matrix, c.conj().T @ real.density_matrix @ c, 1e-7)
    irjax.save(tmp_path / "result.npz", ours)
    assert np.array_equal(irjax.load(tmp_path / "result.npz").g_l, ours.g_l)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("field", [0.0, 0.1])
def test_fractional_count_and_field_against_the_plain_equations(solver, field):
    system = dataclasses.replace(
        in_field(field) if field else hydrogen_chain(H4), n_electrons=3.4
    )
    bases = irjax.FiniteTempBasisSet(4.0, 32.0, 1e-11)
    energy, rho, mu = plain_solver(solver.__name__, system, bases)
    result = solver(system, bases)
    assert result.n_electrons == pytest.approx(3.4, abs=1e-8)
    assert result.energy == pytest.approx(energy, abs=1e-7)
    assert result.mu == pytest.approx(mu[0], abs=1e-7)
    assert_close(result.density_matrix, rho.sum(axis=0), 1e-7)


@pytest.mark.long
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("beta", [5.0, 500.0])
def test_derivative_in_a_field_and_in_complex_integrals(solver, beta):
    c = np.linalg.qr(random_complex(np.random.default_rng(0), 4, 4))[0]
    system = in_orbitals(hydrogen_chain(H4), c)

    def energy(x):
        varied = dataclasses.replace(system, h=system.h + x[0] * CURRENT, v=x[1] * system.v)
        return solver(varied, shared_bases(beta), tol=1e-12).energy

    x = np.array([0.05, 1.0])
    assert_close(quick_jit(jax.grad(energy))(x), central_difference(energy, x, 1e-3), 1e-7)


@pytest.mark.parametrize("electrons", [0.3, 3, 4, 7.5])
@pytest.mark.parametrize("beta", [3.0, 300.0])
def test_hartree_fock_obeys_its_equations(electrons, beta):
    system = dataclasses.replace(in_field(0.1), n_electrons=electrons)
    result = molecule.hartree_fock(system, shared_bases(beta))
    levels, orbitals = np.linalg.eigh(result.fock)
    rho = orbitals * expit(beta * (float(result.mu) - levels)) @ orbitals.conj().T
    v, h = np.asarray(system.v), np.asarray(system.h)
    fock = h + np.einsum("ijkl,lk", 2 * v - v.transpose(0, 3, 2, 1), rho)
    assert result.converged
    assert 2 * np.trace(rho) == pytest.approx(electrons, abs=1e-7)
    assert_close(result.fock, fock, 1e-7)
    assert result.energy == pytest.approx(
        float(system.constant) + np.vdot(h + fock, rho).real, abs=1e-7
    )


def test_hartree_fock_energy_of_h10():
    system = hydrogen_chain(1.8 * np.arange(10))
    energy = molecule.hartree_fock(system, system.choose_bases(1000.0)).energy
    assert energy == pytest.approx(-5.2701428416, abs=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_gap_that_is_barely_doped(solver):
    def solve(doping):
        system = dataclasses.replace(hydrogen_chain(H4), n_electrons=4 + doping)
        return solver(system, shared_bases(1000.0))

    neutral, doped = solve(0), solve(-1e-4)
    assert doped.n_electrons == pytest.approx(4 - 1e-4, abs=1e-8)
    # Each hole costs the ionisation energy, and μ lies about 10 T above that level.
    assert (neutral.energy - doped.energy) / 1e-4 == pytest.approx(
        float(doped.mu) - 0.01, abs=5e-3
    )


@pytest.mark.parametrize("electrons", [4, (3, 1)])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_gf2_from_factors_equals_that_from_four_indices(imaginary, electrons):
    noise = np.random.default_rng(0).normal(size=(2, 4, 4))
    system = in_orbitals(
        hydrogen_chain(H4), np.eye(4) + 0.2 * (noise[0] + imaginary * noise[1])
    )
    system = dataclasses.replace(system, n_electrons=electrons)
    whole, slabs = (molecule.gf2(x, shared_bases(5.0)) for x in (system, system.factorise()))
    assert_close(slabs.sigma_iw, whole.sigma_iw, 1e-7)
