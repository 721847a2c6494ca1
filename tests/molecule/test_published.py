"""Energies at β = 1000 from a separate NumPy program, and from the literature."""

import warnings

import jax
import numpy as np
import pytest
from pyscf import gto, scf

import irjax
from irjax import molecule
from tests.support.molecules import hydrogen_chain, shared_bases
from tests.support.paths import outside_file
from tests.support.transformations import quick_jit

METHODS = ["gf2", "gw"]
# H10 in STO-6G at 1.8 bohr: the energy, the occupation of the highest occupied Hartree-Fock
# orbital, and dE/dR with all spacings stretched together.
H10 = {"gf2": (-5.371131202, 1.9538576, 0.104392), "gw": (-5.403119082, 1.9596719, 0.090818)}
# Motta et al., Phys. Rev. X 7, 031059: the spacing, GF2 and GW.
CURVE = [
    (1.0, -3.810127347, -3.82996),
    (1.2, -4.745706188, -4.76870),
    (1.4, -5.176227551, -5.20234),
    (1.6, -5.344884574, -5.37403),
    (1.8, -5.371118770, -5.40312),
    (2.0, -5.318520477, -5.35304),
    (2.4, -5.105670626, -5.14336),
    (2.8, -4.853231027, -4.88955),
]


def atom(symbol):
    return molecule.from_pyscf(scf.RHF(gto.M(atom=symbol, basis="cc-pvdz", verbose=0)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long
def test_h10_with_its_density_matrix_and_forces(method):
    chain = [("H", (0, 0, 1.8 * i)) for i in range(10)]
    mean_field = scf.RHF(gto.M(atom=chain, basis="sto-6g", unit="bohr", verbose=0))
    system = molecule.from_pyscf(mean_field.run(conv_tol=1e-13))
    energy, occupation, slope = H10[method]

    def solve(system):
        result = getattr(molecule, method)(system, shared_bases(1000.0))
        return result.energy, result

    gradient, result = quick_jit(jax.grad(solve, has_aux=True))(system)
    assert result.converged
    assert result.energy == pytest.approx(energy, abs=1e-8)
    assert result.energy == pytest.approx(
        float(sum(vars(result.energy_parts).values())), abs=1e-13
    )
    homo = system.overlap @ mean_field.mo_coeff[:, 4]
    assert homo @ result.density_matrix @ homo == pytest.approx(occupation, abs=1e-7)
    assert np.abs(gradient.h - result.density_matrix).max() < 1e-8
    assert gradient.constant == 1
    forces = molecule.forces(mean_field, gradient)
    assert -forces[:, 2] @ np.arange(10) == pytest.approx(slope, abs=1e-6)
    assert np.abs(forces.sum(axis=0)).max() < 1e-8


@pytest.mark.parametrize(("spacing", "gf2", "gw"), CURVE)
def test_h10_curve(spacing, gf2, gw):
    system, bases = hydrogen_chain(spacing * np.arange(10)), shared_bases(1000.0)
    assert molecule.gf2(system, bases).energy == pytest.approx(gf2, abs=1e-4)
    assert molecule.gw(system, bases).energy == pytest.approx(gw, abs=2e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("suffix", ["", ".LOWDIN"])
def test_h10_files(method, suffix):
    system = molecule.read_fcidump(
        outside_file(f"data/fcidump/H10.STO6G.R1.8.FCIDUMP{suffix}")
    )
    result = getattr(molecule, method)(system, shared_bases(1000.0))
    assert result.energy == pytest.approx(H10[method][0], abs=1e-8)


@pytest.mark.long
def test_krypton_whose_first_steps_are_sketched():
    system = atom("Kr")
    bases = system.choose_bases(1000.0)
    assert molecule.gf2(system, bases).energy == pytest.approx(-2752.112651186, abs=1e-7)
    gw = jax.jit(molecule.gw)(system.factorise(), bases)
    assert gw.energy == pytest.approx(-2752.128206539, abs=1e-7)


def test_krypton_in_too_small_a_window_is_not_a_solution():
    bases = irjax.FiniteTempBasisSet(1e4, 100.0, 1e-10)
    with pytest.warns(RuntimeWarning, match="raise wmax"):
        assert not molecule.gw(atom("Kr").factorise(1e-4), bases, max_iterations=5).converged


def test_helium_converges_exponentially_with_the_basis():
    system = atom("He")
    with warnings.catch_warnings(action="ignore"):
        coarse, fine = (
            molecule.gw(system, system.choose_bases(1000.0, x)) for x in (1e-6, 1e-12)
        )
    assert 1e-8 < abs(coarse.energy + 2.899972571) < 1e-4
    assert fine.energy == pytest.approx(-2.899972571, abs=1e-9)
