import dataclasses
import itertools

import numpy as np
import pytest
from scipy.stats import ortho_group

from irjax import molecule
from tests.support.molecules import H4, hydrogen_chain, plain_solver, rotated, shared_bases
from tests.support.transformations import assert_close

pytestmark = pytest.mark.usefixtures("unoptimised")

METHODS = ["gf2", "gw"]


def h4(up, down, stretch=1.0):
    return dataclasses.replace(
        hydrogen_chain(stretch * np.array(H4)), n_electrons=(up, down)
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("beta", [5.0, 1000.0])
def test_equals_restricted_on_a_closed_shell(method, beta):
    solver, bases = getattr(molecule, method), shared_bases(beta)
    restricted, result = solver(hydrogen_chain(H4), bases), solver(h4(2, 2), bases)
    assert result.energy == pytest.approx(float(restricted.energy), abs=1e-9)
    for spin in range(2):
        assert_close(result.density_matrix[spin], restricted.density_matrix / 2, 1e-8)
        assert_close(result.sigma_iw[:, spin], restricted.sigma_iw, 1e-7)
        assert_close(result.g_l[:, spin], restricted.g_l, 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_open_shell_matches_the_equations_over_spin_orbitals(method):
    system = h4(3, 1)
    result = getattr(molecule, method)(system, shared_bases(6.0))
    energy, rho, mu = plain_solver(method, system, system.choose_bases(6.0, 1e-12))
    assert result.energy == pytest.approx(energy, abs=1e-7)
    assert_close(result.n_electrons, [3, 1], 1e-8)
    assert_close(result.density_matrix, rho, 1e-7)
    assert_close(result.mu, mu, 1e-6)


@pytest.mark.parametrize("beta", [1.0, 30.0, 60.0, 100.0, 1000.0])
@pytest.mark.parametrize("counts", [(1, 0), (3, 2), (0, 2), (4, 1)])
def test_each_count_is_met_even_if_a_spin_is_empty_or_full(counts, beta):
    result = molecule.gw(h4(*counts), shared_bases(beta))
    assert result.converged
    assert np.array(result.n_electrons) == pytest.approx(counts, abs=2e-8)


def test_gf2_is_exact_for_one_electron():
    system = h4(1, 0)
    exact = float(system.constant) + np.linalg.eigvalsh(system.h)[0]
    assert molecule.gf2(system, shared_bases(1000.0)).energy == pytest.approx(
        exact, abs=1e-9
    )


@pytest.mark.parametrize("method", METHODS)
def test_each_spin_may_have_its_own_orbitals(method):
    solver, bases, system = getattr(molecule, method), shared_bases(20.0), h4(3, 2)
    c = ortho_group.rvs(4, size=2, random_state=0)
    apart, expected = rotated(system, *c), solver(system, bases)
    result = solver(apart.factorise(1e-14) if method == "gf2" else apart, bases)
    assert result.energy == pytest.approx(float(expected.energy), abs=2e-8)
    assert_close(c @ result.density_matrix @ c.mT, expected.density_matrix, 1e-7)


def test_a_file_of_uhf_orbitals_keeps_their_broken_symmetry(tmp_path):
    from pyscf import ao2mo, gto, scf

    system, mol = h4(2, 2, stretch=3.0), gto.M(verbose=0)
    mol.nelectron, mol.incore_anyway = 4, True
    uhf = scf.UHF(mol).set(_eri=ao2mo.restore(8, np.array(system.v), 4))
    uhf.get_hcore, uhf.get_ovlp = lambda *_: np.array(system.h), lambda *_: np.eye(4)
    uhf.kernel(np.array([np.diag([1.0, 0, 1, 0]), np.diag([0.0, 1, 0, 1])]))
    apart = rotated(system, *np.array(uhf.mo_coeff)[..., [2, 0, 3, 1]])

    lines = ["&FCI NORB=4,NELEC=4,MS2=0,IUHF=1 /"]
    for block in (apart.v[0, 0], apart.v[1, 1], apart.v[0, 1], *apart.h):
        for index, value in np.ndenumerate(block):
            padded = itertools.islice([*np.add(index, 1), 0, 0], 4)
            lines.append(f"{value:.15e} {' '.join(map(str, padded))}")
        lines.append("0.0 0 0 0 0")
    (tmp_path / "FCIDUMP").write_text("\n".join([*lines, "0.0 0 0 0 0"]))

    energies, read = [], molecule.read_fcidump(tmp_path / "FCIDUMP")
    bases = shared_bases(1000.0)
    result = molecule.gw(read, bases, callback=lambda step: energies.append(step.energy))
    assert energies[0] == pytest.approx(uhf.e_tot, abs=1e-8)
    assert result.energy + system.constant < molecule.gw(system, bases).energy - 0.05
