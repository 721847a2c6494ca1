"""Tiny cells of hydrogen, whose integrals PySCF builds."""

import argparse
import copy
import dataclasses
import functools

import numpy as np
import pytest
from pyscf import scf as molecular_scf
from pyscf.pbc import df, mp, scf, tools

import irjax
from irjax import crystal, molecule
from irjax.crystal.hamiltonian import structure_of
from irjax.crystal.symmetry import known_group
from tests.support.crystals import (
    cell_of,
    dimers,
    fitted,
    small_bases,
    square_of_dimers,
    tight_basis,
)
from tests.support.transformations import assert_close

pytestmark = pytest.mark.usefixtures("unoptimised")

BOX, FCC = np.diag([2.0, 2.2, 2.4]), 1 - np.eye(3)
HEXAGONAL = np.array([[2.0, 0, 0], [-1, 3**0.5, 0], [0, 0, 3]])
CROOKED = "H 0 0 0; H 0.7 0.3 0; He 0.9 1.2 1.1"
WITH_P = [[0, [0.7, 1.0]], [1, [1.0, 1.0]]]


def cold_hartree_fock(system):
    return float(crystal.hartree_fock(system, system.choose_bases(500.0)).energy)


@functools.cache
def reference_cell():
    cell = cell_of("H 0 0 0; H 0.7 0.3 0", np.diag([2.5, 4, 4]), "6-31g", precision=1e-12)
    return fitted(cell, [3, 1, 1], auxbasis="def2-svp-ri").run()


@pytest.mark.long
@pytest.mark.parametrize(
    ("exxdiv", "beta", "energies"),
    [  # From a separate program in plain NumPy.
        (None, 1000.0, (-0.888533841, -0.911841135, -0.922820489)),
        (None, 10.0, (None, -0.841087741, -0.856059682)),
        ("ewald", 1000.0, (-1.144749274, -1.163167558, -1.173437007)),
    ],
)
def test_reference_energies(exxdiv, beta, energies):
    system = crystal.from_pyscf(copy.copy(reference_cell()).run(exxdiv=exxdiv))
    solvers = crystal.hartree_fock, crystal.gf2, crystal.gw
    for solver, expected in zip(solvers, energies, strict=True):
        if expected is not None:
            found = solver(system, system.choose_bases(beta)).energy
            assert found == pytest.approx(expected, abs=2e-9)


def test_hartree_fock_is_pyscf_s():
    system, mean_field = dimers(), square_of_dimers()
    result = crystal.hartree_fock(system, system.choose_bases(500.0))
    assert result.energy == pytest.approx(mean_field.e_tot, abs=1e-9)
    rho = system.orbitals @ np.asarray(result.density_matrix) @ system.orbitals
    assert_close(rho, mean_field.make_rdm1(), 1e-6)
    assert known_group(system).order == 32


@pytest.mark.long
@pytest.mark.parametrize(("kind", "spin"), [("KRHF", 0), ("KUHF", 2)])
def test_a_mesh_without_inversion_equals_pyscf_s_supercell(kind, spin):
    cell = cell_of(CROOKED, BOX, tight_basis(), precision=1e-12)
    mean_field = fitted(cell, [3, 1, 1], kind, exxdiv=None)
    counts = (6 + spin // 2, 6 - spin // 2) if spin else 12
    system = crystal.from_pyscf(mean_field.set(nelec=counts) if spin else mean_field)
    large = fitted(tools.super_cell(cell, [3, 1, 1]), [1, 1, 1], exxdiv=None)
    whole = molecule.Hamiltonian(
        large.get_hcore()[0].real,
        large.with_df.get_eri(compact=False).reshape((9,) * 4),
        counts,
        large.energy_nuc(),
        overlap=large.get_ovlp()[0].real,
    )
    assert np.abs(np.imag(system.v)).max() > 1e-2
    for name in ("gw", "gf2"):
        ours = getattr(crystal, name)(system, small_bases(2.0)).energy
        theirs = getattr(molecule, name)(whole, small_bases(2.0)).energy
        assert ours == pytest.approx(float(theirs) / 3, abs=2e-8)


SYMMETRIC = {
    # With screw axes and glide planes, and p orbitals that they mix.
    "diamond": ("H 0 0 0; H 0.9 0.9 0.9", 1.8 * FCC, WITH_P, [2, 2, 2], 96),
    "zincblende": ("H 0 0 0; He 0.9 0.9 0.9", 1.8 * FCC, WITH_P, [3, 1, 1], 12),
    "hcp": (
        f"He 0 {2 / 3**0.5} 0; He 1 {1 / 3**0.5} 1.5",
        HEXAGONAL,
        WITH_P,
        [3, 3, 1],
        48,
    ),
    "doubled": ("H 0 0 0; H 1 1 1", 2 * np.eye(3), tight_basis(0.5, 1.5), [2, 2, 2], None),
    "d orbitals": ("He 0 0 0", 2 * np.eye(3), [WITH_P[0], [2, [1.2, 1.0]]], [3, 1, 1], 32),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SYMMETRIC)
def test_symmetry_on_and_off(name):
    atoms, vectors, basis, mesh, order = SYMMETRIC[name]
    system = crystal.from_pyscf(
        fitted(cell_of(atoms, vectors, basis, precision=1e-12), mesh)
    )
    group = known_group(system)
    assert group.order == order or (order is None and group.order >= 96)
    bases = irjax.FiniteTempBasisSet(3.0, 30.0, 1e-12)
    head = functools.partial(crystal.gw, head_correction=True)
    for solver in (head, crystal.gf2):
        on, off = (solver(system, bases, use_symmetry=x, tol=1e-10) for x in (True, False))
        assert on.energy == pytest.approx(float(off.energy), abs=1e-9)
        assert_close(on.sigma_iw, off.sigma_iw, 1e-7)
        assert group.defects(system.momenta, np.asarray(on.g_l)).max() < 1e-13


def test_a_changed_h_has_a_smaller_group():
    in_a_field = dataclasses.replace(dimers(), h=dimers().h + np.diag([0.1, 0]))
    assert known_group(in_a_field).order == 16
    one_k = np.zeros((9, 1, 1))
    one_k[1] = 1e-9
    assert known_group(dataclasses.replace(dimers(), h=dimers().h + one_k)).order == 8


def second_order_energy(system):
    """Σ̃ of the Hartree-Fock G, whose energy is twice Møller and Plesset's."""
    from irjax._devices import ONE_DEVICE
    from irjax.crystal.gf2 import GF2
    from irjax.crystal.model import model_of
    from irjax.sampling.half_axis import half_axis

    bases = system.choose_bases(200.0)
    g_l = np.asarray(crystal.hartree_fock(system, bases, tol=1e-11).g_l)
    model = model_of(system, None, ONE_DEVICE, symmetric=True, with_triples=True)
    g = bases.smpl_tau_f.evaluate(g_l)[:, None]
    sigma_l = bases.smpl_tau_f.fit(GF2.in_time(model, half_axis(bases.basis_f), g)[:, 0])
    signs = (-1.0) ** np.arange(len(g_l))
    return -np.einsum("l,lkij,lkji", signs, sigma_l, g_l).real / len(system.momenta) / 2


@functools.cache
def sheet():
    cell = cell_of(
        "H 0 0 0; H 0.6 0.2 0.5", np.diag([2, 2.2, 9]), tight_basis(), dimension=2
    )
    return fitted(cell, [3, 1, 1]).run()


@pytest.mark.long
@pytest.mark.parametrize("mean_field", [square_of_dimers, sheet])
def test_the_second_order_is_kmp2(mean_field):
    system = crystal.from_pyscf(mean_field())
    peer = mp.KMP2(mean_field()).set(with_df_ints=False)  # its own factors lack the signs
    assert cold_hartree_fock(system) == pytest.approx(mean_field().e_tot, abs=1e-9)
    assert second_order_energy(system) == pytest.approx(peer.kernel()[0], abs=1e-9)


@pytest.mark.long
def test_a_sheet_s_negative_factor_in_gw():
    """In four indices, the interaction has no signs."""
    system = dataclasses.replace(crystal.from_pyscf(sheet()), madelung=0.0)
    signs, v, every = structure_of(system).signs, np.asarray(system.v), np.arange(3)
    assert signs.min() == -1
    eri = np.zeros((3, 2) * 4, complex)
    for k, p, a in np.ndindex(3, 3, 3):
        b, s = every[(k - p + a) % 3], signs if k == p else abs(signs)
        eri[k, :, p, :, a, :, b] = np.einsum("q,qij,qab->ijab", s, v[k, p], v[a, b]) / 3
    h = np.einsum("kp,kij->kipj", np.eye(3), system.h).reshape(6, 6)
    whole = molecule.Hamiltonian(h, eri.reshape((6,) * 4), 6, 3 * system.constant)
    ours, theirs = crystal.gw(system, small_bases()), molecule.gw(whole, small_bases())
    assert 3 * ours.energy == pytest.approx(float(theirs.energy), abs=1e-8)
    omega = crystal.thermodynamics(system, ours).grand_potential
    expected = molecule.thermodynamics(whole, theirs).grand_potential
    assert 3 * omega == pytest.approx(float(expected), abs=1e-8)
    with pytest.raises(ValueError, match="three dimensions"):
        crystal.gw(system, small_bases(), head_correction=True)


@pytest.mark.long
@pytest.mark.parametrize(
    "start",
    [
        lambda cell: fitted(cell, [3, 3, 1]),
        lambda cell: fitted(cell, [3, 3, 1], "KRKS", xc="lda").run(conv_tol=1e-6),
        lambda cell: fitted(cell, [3, 3, 1], "KUKS", xc="pbe0").run(conv_tol=1e-6),
        lambda cell: fitted(cell, [3, 3, 1], "KROHF").run(),
        lambda cell: fitted(cell, [3, 3, 1]).newton().run(conv_tol=1e-8),
        lambda cell: scf.addons.smearing_(fitted(cell, [3, 3, 1]), sigma=0.05).run(),
        lambda cell: fitted(cell, [3, 3, 1]).rs_density_fit(
            square_of_dimers().with_df.auxbasis
        ),
        lambda cell: reduced(cell.copy().build(space_group_symmetry=True)),
    ],
)
def test_any_start_gives_the_same_hamiltonian(start):
    system = crystal.from_pyscf(start(square_of_dimers().cell))
    assert cold_hartree_fock(system) == pytest.approx(square_of_dimers().e_tot, abs=1e-7)


def reduced(cell):
    kpts = cell.make_kpts([3, 3, 1], space_group_symmetry=True, time_reversal_symmetry=True)
    return fitted(cell, None, kpts=kpts).run()


@pytest.mark.long
def test_a_metal_on_a_shifted_mesh():
    cell = cell_of("H 0 0 0", 1.5 * np.eye(3), tight_basis(0.5, 1.5), precision=1e-12)
    kpts = cell.make_kpts([4, 2, 2], with_gamma_point=False)
    peer = scf.addons.smearing_(fitted(cell, None, kpts=kpts, exxdiv=None), sigma=0.1).run()
    system = crystal.from_pyscf(peer)
    bases = system.choose_bases(10.0)
    result = crystal.hartree_fock(system, bases)
    assert result.energy == pytest.approx(peer.e_tot, abs=1e-7)
    free_energy = crystal.thermodynamics(system, result).free_energy
    assert free_energy == pytest.approx(peer.e_free, abs=1e-8)
    screened = crystal.gw(system, bases)
    assert screened.converged
    assert crystal.quasiparticles(screened).gap == 0


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*not converged in the mesh")
def test_dependent_functions_are_dropped():
    def solved(basis):
        cell = cell_of("H 0 0 0; H 0.7 0.3 0", BOX, basis)
        system = crystal.from_pyscf(fitted(cell, [3, 1, 1]))
        return crystal.gw(system, small_bases()), system

    plain, system = solved(tight_basis(0.6))
    with pytest.warns(RuntimeWarning, match="dropped up to 2 of their 4"):
        twice, doubled = solved(tight_basis(0.6, 0.6))
    assert twice.energy == pytest.approx(float(plain.energy), abs=1e-8)
    assert crystal.thermodynamics(doubled, twice).entropy == pytest.approx(
        float(crystal.thermodynamics(system, plain).entropy), abs=1e-7
    )
    ours, theirs = (crystal.bands(x, [0, 0.5]).energies for x in (twice, plain))
    assert np.isnan(ours[:, 2:]).all()
    assert_close(ours[:, :2], theirs, 1e-2)


@pytest.mark.long
def test_functions_that_are_dependent_at_some_k_alone():
    cell = cell_of("H 0 0 0; H 0.7 0.3 0", np.diag([1.6, 3, 3]), tight_basis(0.04, 0.6))
    peer = fitted(cell, [4, 1, 1], auxbasis="def2-svp-ri").run()
    with pytest.warns(RuntimeWarning, match="at 2 of 4 momenta"):
        system = crystal.from_pyscf(peer)
    assert cold_hartree_fock(system) == pytest.approx(peer.e_tot, abs=1e-7)
    result = crystal.gw(system, system.choose_bases(100.0))
    assert result.converged
    assert result.n_electrons == pytest.approx(2)


def test_import_straight_to_a_file(tmp_path):
    system = crystal.from_pyscf(square_of_dimers(), file=tmp_path / "system.npz")
    assert "system.npz" in repr(system.v)
    assert_close(irjax.load(tmp_path / "system.npz").v, dimers().v, 1e-14)


def test_refusals(monkeypatch, tmp_path):
    cell, kpts = square_of_dimers().cell, square_of_dimers().kpts
    mixed = scf.KRHF(cell, kpts)
    mixed.with_df = df.MDF(cell, kpts)
    for mean_field, message in [
        (scf.KRHF(cell, kpts), "FFTDF integrals"),
        (mixed, "MDF integrals"),
        (fitted(cell, None, kpts=kpts[:4]), "not closed"),
        (fitted(cell, [2, 1, 1], exxdiv="vcut_sph"), "exxdiv must be"),
        (copy.copy(square_of_dimers()).set(exxdiv=None), "Run it again"),
    ]:
        with pytest.raises(ValueError, match=message):
            crystal.from_pyscf(mean_field)
    for mean_field in (scf.RHF(cell), molecular_scf.RHF(cell.to_mol()), None):
        with pytest.raises(TypeError, match="k-point mean field"):
            crystal.from_pyscf(mean_field)
    unbuilt = fitted(cell, [4, 4, 4])
    monkeypatch.setattr("irjax._memory.host_memory", lambda: 1e5)
    with pytest.raises(MemoryError, match="on disk"):
        crystal.from_pyscf(unbuilt)
    monkeypatch.setattr("shutil.disk_usage", lambda _: argparse.Namespace(free=1e5))
    with pytest.raises(OSError, match="another disk"):
        crystal.from_pyscf(unbuilt, file=tmp_path / "system.npz")
    assert unbuilt.with_df._cderi is None
    assert not list(tmp_path.iterdir())
