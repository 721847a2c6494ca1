import dataclasses
import pickle

import jax
import numpy as np
import pytest
from pyscf import gto, scf

from irjax import molecule
from tests.support.fcidumps import rotated
from tests.support.molecules import shared_bases
from tests.support.transformations import assert_close, central_difference, quick_jit

pytestmark = pytest.mark.usefixtures("unoptimised")

LIH = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0)


def redundant(system):
    """With two more orbitals, which are combinations of the others."""
    x = np.hstack([np.eye(6), np.random.default_rng(0).normal(size=(6, 2))])
    h, v = rotated(np.asarray(system.h), np.asarray(system.v), x)
    overlap = x.T @ np.asarray(system.overlap) @ x
    with pytest.warns(RuntimeWarning, match="dropped 2 of their 8"):
        return x, molecule.Hamiltonian(h, v, 4, system.constant, overlap=overlap)


@pytest.mark.parametrize("frozen", [0, 1])
def test_redundant_orbitals_change_nothing(frozen):
    system = molecule.from_pyscf(scf.RHF(LIH))
    x, larger = redundant(system)
    larger = pickle.loads(pickle.dumps(larger))
    systems = [molecule.freeze_core(s, frozen) for s in (system, larger)]
    bases = systems[0].choose_bases(50.0)
    assert systems[1].choose_bases(50.0).wmax == bases.wmax
    expected, found = (molecule.gf2(s, bases) for s in systems)
    assert found.energy == pytest.approx(float(expected.energy), abs=1e-9)
    assert_close(x @ found.density_matrix @ x.T, expected.density_matrix, 1e-8)
    assert_close(found.fock, x.T @ expected.fock @ x, 1e-8)
    occupations = np.append(molecule.natural_occupations(system, expected), [0, 0])
    assert_close(molecule.natural_occupations(larger, found), occupations, 1e-8)


def test_a_diffuse_chain_has_the_energy_of_canonical_orthogonalisation(monkeypatch):
    chain = gto.M(
        atom=[("H", (0, 0, 0.6 * i)) for i in range(8)], basis="6-31++g", verbose=0
    )
    monkeypatch.setattr(scf.hf, "overlap_zero_eigenvalue_threshold", 1e-8)
    mean_field = scf.RHF(chain).run(conv_tol=1e-11)
    with pytest.warns(RuntimeWarning, match="dropped 1 of their 24"):
        system = molecule.from_pyscf(mean_field)
    with pytest.warns(RuntimeWarning, match="converge"):
        start = molecule.gf2(
            system, system.choose_bases(1e3), max_iterations=1, mixing_depth=0
        )
    assert start.energy == pytest.approx(mean_field.e_tot, abs=1e-7)


@pytest.mark.long
def test_derivatives_follow_the_dropped_combinations():
    _, system = redundant(molecule.from_pyscf(scf.RHF(LIH)))
    turn = np.random.default_rng(1).normal(size=(8, 8))

    def energy(angle):
        x = np.eye(8) + angle[0] * turn
        changed = dataclasses.replace(system, overlap=x.T @ system.overlap @ x)
        return molecule.gf2(changed, shared_bases(1.0).rescale(5.0), tol=1e-12).energy

    slope = central_difference(quick_jit(energy), np.zeros(1), 1e-4)
    assert_close(quick_jit(jax.grad(energy))(np.zeros(1)), slope, 1e-6)


def test_single_precision_drops_the_same():
    system = molecule.from_pyscf(scf.RHF(LIH))
    expected = molecule.gf2(system, system.choose_bases(50.0)).energy
    system = jax.device_get(system)
    with jax.enable_x64(False):
        _, larger = redundant(system)
        found = molecule.gf2(larger, larger.choose_bases(50.0, 1e-6)).energy
    assert float(found) == pytest.approx(float(expected), abs=1e-4)
