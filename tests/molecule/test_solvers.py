import dataclasses

import jax
import numpy as np
import pytest

import irjax
from irjax import molecule
from irjax.cli.molecule import EXAMPLE
from irjax.molecule import limits
from irjax.molecule.hartree_fock import starting_fock_matrix
from tests.support.molecules import hydrogen_chain, plain_solver
from tests.support.paths import outside_file
from tests.support.transformations import assert_close

METHODS = ["gf2", "gw"]
# H10 in STO-6G at 1.8 bohr and β = 1000, from a separate NumPy program: the energy,
# and the occupation of the highest occupied Hartree-Fock orbital.
H10 = {"gf2": (-5.371131202, 1.9538576), "gw": (-5.403119082, 1.9596719)}


@pytest.fixture(scope="module")
def h10():
    return hydrogen_chain(1.8 * np.arange(10))


@pytest.fixture(scope="module")
def h4():
    return hydrogen_chain([0.0, 1.4, 3.3, 5.0])


@pytest.mark.parametrize("method", METHODS)
def test_h10_and_its_density_matrix(h10, method):
    solver, bases = getattr(molecule, method), h10.choose_bases(1000.0)
    result = solver(h10, bases)
    assert result.converged
    assert result.energy == pytest.approx(H10[method][0], abs=1e-8)
    homo = np.linalg.eigh(starting_fock_matrix(h10, 1000.0))[1][:, 4]
    assert homo @ result.density_matrix @ homo == pytest.approx(H10[method][1], abs=1e-7)
    assert result.energy == pytest.approx(
        float(sum(vars(result.energy_parts).values())), abs=1e-13
    )
    assert np.trace(result.density_matrix) == pytest.approx(10, abs=1e-8)
    gradient = jax.grad(lambda system: solver(system, bases).energy)(h10)
    assert np.abs(gradient.h - result.density_matrix).max() < 1e-8
    assert gradient.constant == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("suffix", ["", ".LOWDIN"])
def test_h10_files(h10, method, suffix):
    system = molecule.read_fcidump(
        outside_file(f"data/fcidump/H10.STO6G.R1.8.FCIDUMP{suffix}")
    )
    solver, bases = getattr(molecule, method), h10.choose_bases(1000.0)
    result = solver(system, bases)
    assert result.energy == pytest.approx(H10[method][0], abs=1e-8)
    gradient = jax.grad(lambda system: solver(system, bases).energy)(system)
    assert np.abs(gradient.h - result.density_matrix).max() < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_fractional_occupations_match_the_plain_equations(h4, method):
    bases = h4.choose_bases(5.0)
    result = getattr(molecule, method)(h4, bases)
    energy, density_matrix, mu = plain_solver(method, h4, bases)
    assert (result.energy, result.mu) == pytest.approx((energy, mu), abs=1e-7)
    assert_close(result.density_matrix, density_matrix, 1e-7)

    # The stored G and Σ obey the Dyson equation away from the sampling points too.
    uhat = bases.basis_f.uhat(101)
    g, sigma = (np.tensordot(uhat, x, 1) for x in (result.g_l, result.sigma_l))
    inverse = (101j * np.pi / 5 + result.mu) * np.eye(4) - result.fock - sigma
    assert_close(inverse @ g, np.eye(4), 1e-10)
    wn = irjax.MatsubaraSampling(bases.basis_f, positive_only=True)
    assert_close(result.frequencies, wn.frequencies, 1e-15)
    assert_close(wn.evaluate(result.g_l), result.g_iw, 1e-12)
    assert_close(wn.evaluate(result.sigma_l), result.sigma_iw, 1e-12)


@pytest.mark.parametrize("beta", [0.1, 10.0, 30.0, 50.0, 100.0, 1e4])
def test_electron_count_at_any_temperature(h4, beta):
    result = molecule.gw(h4, h4.choose_bases(1e4, 1e-12).rescale(beta))
    assert result.converged
    assert np.trace(result.density_matrix) == pytest.approx(4, abs=2e-8)


def test_first_step_gives_the_hartree_fock_and_mp2_energies_of_water():
    hartree_fock, mp2 = -74.96306312972918, -0.03556683627066308  # from PySCF
    system, energies = molecule.read_fcidump(EXAMPLE), []
    bases = system.choose_bases(1000.0)
    options = {
        "mixing": 1.0,
        "mixing_depth": 0,
        "callback": lambda step: energies.append(step.energy),
    }
    with pytest.warns(RuntimeWarning):
        start = molecule.gf2(system, bases, max_iterations=1, **options)
    with pytest.warns(RuntimeWarning):
        second = molecule.gf2(system, bases, max_iterations=2, **options)
    assert energies[0] == pytest.approx(hartree_fock, abs=1e-7)
    wn = irjax.MatsubaraSampling(bases.basis_f, positive_only=True)
    trace = wn.matsubara_sum(np.einsum("wij,wji->w", second.sigma_iw, start.g_iw))
    assert trace == pytest.approx(2 * mp2, abs=1e-7)


def test_without_interaction(h4):
    free = dataclasses.replace(h4, v=0 * h4.v)
    result = molecule.gw(free, h4.choose_bases(5.0))
    levels = np.linalg.eigvalsh(h4.h)
    occupations = 2 / (1 + np.exp(5 * (levels - result.mu)))
    assert result.converged
    assert occupations.sum() == pytest.approx(4, abs=1e-10)
    assert result.energy == pytest.approx(
        float(h4.constant + occupations @ levels), abs=1e-10
    )


def test_too_few_iterations_give_no_gradient(h4):
    def solve(system):
        return molecule.gf2(system, h4.choose_bases(5.0), max_iterations=3)

    with pytest.warns(RuntimeWarning, match="Raise max_iterations"):
        assert not solve(h4).converged
    assert np.isnan(jax.jit(jax.grad(lambda s: solve(s).energy))(h4).h).all()


@pytest.mark.parametrize("beta", [10.0, 300.0])
@pytest.mark.parametrize("tol", [1e-9, 1e-4])
def test_too_small_a_window_is_not_a_solution(h4, beta, tol):
    with pytest.warns(RuntimeWarning, match="wmax does not cover"):
        result = molecule.gf2(h4, irjax.FiniteTempBasisSet(beta, 0.8), tol=tol)
    assert not result.converged
    assert result.diagnosis.cause == "wmax"


def test_single_precision(h4):
    exact = float(molecule.gw(h4, h4.choose_bases(1e4, 1e-12).rescale(100.0)).energy)
    h, v, constant = (np.asarray(x) for x in (h4.h, h4.v, h4.constant))
    with jax.enable_x64(False):
        system = molecule.Hamiltonian(h, v, 4, constant)
        result = molecule.gw(system, system.choose_bases(100.0, eps=1e-6), tol=1e-5)
    assert result.converged
    assert result.energy.dtype == np.float32
    assert result.energy == pytest.approx(exact, abs=1e-4)


def test_too_large_a_job_is_refused(h4, monkeypatch):
    monkeypatch.setattr(limits, "_device_memory", lambda: 1000)
    with pytest.raises(MemoryError, match="4 orbitals need about"):
        molecule.gw(h4, h4.choose_bases(5.0))


def test_wrong_kinds_of_argument(h4):
    bases = h4.choose_bases(5.0)
    with pytest.raises(TypeError, match="choose_bases"):
        molecule.gw(h4, bases.basis_f)
    with pytest.raises(TypeError, match="read_fcidump"):
        molecule.gw("FCIDUMP", bases)
