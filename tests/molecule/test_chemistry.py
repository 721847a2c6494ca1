"""The frozen core, properties of the density, and geometries."""

import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
from pyscf import gto, mcscf, mp, scf

import irjax
from irjax import molecule
from tests.support.molecules import H4, hydrogen_chain, in_orbitals, rotated, shared_bases
from tests.support.transformations import assert_close, central_difference, quick_jit

pytestmark = pytest.mark.usefixtures("unoptimised")

WATER, AMIDE = "O 0 0 0; H 0 .757 .587; H 0 -.757 .587", "N 0 0 0; H 0 .8 .63; H 0 -.8 .63"


def solved(atoms, spin=0, fit=False, basis="sto-3g"):
    mean_field = scf.HF(gto.M(atom=atoms, basis=basis, spin=spin, verbose=0))
    return (mean_field.density_fit() if fit else mean_field).run(conv_tol=1e-13)


def test_frozen_core_equals_the_active_space_of_pyscf(tmp_path):
    mean_field = solved(WATER)
    active = mcscf.CASCI(mean_field, 6, 8)
    h, constant = active.get_h1eff()
    v = mean_field.mol.ao2mo(mean_field.mo_coeff[:, 1:], aosym=1).reshape((6,) * 4)
    whole = molecule.from_pyscf(mean_field)
    system = molecule.freeze_core(whole, 1)
    bases = system.choose_bases(1000.0)
    assert bases.wmax <= whole.choose_bases(1000.0).wmax / 4

    result = molecule.gw(system, bases, checkpoint=tmp_path / "run")
    expected = molecule.gw(molecule.Hamiltonian(h, v, 8, constant), bases)
    assert result.energy == pytest.approx(float(expected.energy), abs=1e-8)
    assert (result.n_electrons, result.energy_parts.constant) == pytest.approx(
        (10, 9.18825842)
    )
    occupations = molecule.natural_occupations(system, result)
    assert_close(occupations, [2, *np.linalg.eigvalsh(expected.density_matrix)[::-1]], 1e-7)
    assert_close(
        result.fock, mean_field.get_fock(dm=np.asarray(result.density_matrix)), 1e-8
    )
    valence = mean_field.mo_coeff[:, 1:]
    assert_close(result.g_iw, valence @ np.asarray(expected.g_iw) @ valence.T, 1e-6)

    again = dataclasses.replace(system, core=-2 * system.core)
    assert molecule.gw(again, bases, checkpoint=tmp_path / "run").iterations == 1
    with pytest.raises(ValueError, match="another run, with orbitals"):
        molecule.gw(whole, bases, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(("atoms", "spin", "error"), [(WATER, 0, 1e-8), (AMIDE, 1, 2e-5)])
def test_second_order_with_a_frozen_core_is_that_of_mp2(atoms, spin, error):
    """PySCF freezes a core for each spin, and irjax one for both."""
    mean_field = solved(atoms, spin, fit=True)
    system = molecule.freeze_core(molecule.from_pyscf(mean_field), 1)
    bases = system.choose_bases(1000.0)
    start = molecule.hartree_fock(system, bases)
    with pytest.warns(RuntimeWarning):
        second = molecule.gf2(system, bases, max_iterations=2, mixing=1.0, mixing_depth=0)
    assert start.energy == pytest.approx(mean_field.e_tot, abs=error)
    wn = irjax.MatsubaraSampling(bases.basis_f, positive_only=True)
    energy = wn.matsubara_sum((second.sigma_iw * start.g_iw).sum(axis=(-2, -1))).mean() / 2
    assert energy == pytest.approx(mp.MP2(mean_field, frozen=1).run().e_corr, abs=error)


def test_core_in_complex_orbitals_and_with_a_function_of_ones_own():
    c = np.eye(4) + 0.2j * np.random.default_rng(0).normal(size=(4, 4))
    plain, turned = (
        molecule.freeze_core(x, 1)
        for x in (hydrogen_chain(H4), in_orbitals(hydrogen_chain(H4), c))
    )
    v = np.asarray(turned.v)

    def second_order(g):
        w = 2 * v - v.transpose(2, 1, 0, 3)
        return np.einsum("iabc,tad,tce,tfb,djef->tij", v, g, g, g[::-1], w, optimize=True)

    result = molecule.solve(turned, shared_bases(5.0), second_order)
    assert result.energy == pytest.approx(
        float(molecule.gf2(plain, shared_bases(5.0)).energy), abs=1e-8
    )


@pytest.mark.parametrize("factorised", [False, True])
def test_each_spin_with_its_own_orbitals_has_its_own_core(factorised):
    system = dataclasses.replace(hydrogen_chain(H4), n_electrons=(2, 2))
    turned = rotated(
        system, *np.linalg.qr(np.random.default_rng(0).normal(size=(2, 4, 4)))[0]
    )
    turned = molecule.freeze_core(turned.factorise() if factorised else turned, 1)
    result = molecule.gf2(turned, turned.choose_bases(5.0))
    expected = molecule.gf2(molecule.freeze_core(hydrogen_chain(H4), 1), shared_bases(5.0))
    assert result.energy == pytest.approx(float(expected.energy), abs=1e-8)
    with pytest.raises(ValueError, match="different orbitals"):
        molecule.spin_squared(turned, result)


def test_bad_cores():
    neon = molecule.from_pyscf(solved("Ne", basis="6-31g"))
    for count, message in [(3, "split a shell"), (5, "Freeze fewer"), (-1, "count")]:
        with pytest.raises(ValueError, match=message):
            molecule.freeze_core(neon, count)
    for core, message in [(np.ones(9), "columns"), (np.ones((9, 2)), "dependent")]:
        with pytest.raises(ValueError, match=message):
            dataclasses.replace(neon, core=core)
    assert molecule.freeze_core(molecule.freeze_core(neon, 2), 0).core is None


@pytest.mark.parametrize(("atoms", "spin"), [(WATER, 0), (AMIDE, 1), (AMIDE, -1)])
def test_properties_of_hartree_fock_are_those_of_pyscf(atoms, spin):
    mean_field = solved(atoms, spin)
    system = molecule.from_pyscf(mean_field)
    result = molecule.hartree_fock(system, system.choose_bases(1000.0))
    dipole = mean_field.dip_moment(unit="AU", verbose=0)
    assert_close(molecule.dipole_moment(mean_field, result), dipole, 1e-6)
    expected = mean_field.spin_square()[0] if spin else 0
    assert molecule.spin_squared(system, result) == pytest.approx(expected, abs=1e-6)
    rho = mean_field.make_rdm1().reshape(-1, 7, 7).sum(axis=0)
    occupations = np.sort(np.linalg.eigvals(rho @ mean_field.get_ovlp()).real)[::-1]
    assert_close(molecule.natural_occupations(system, result), occupations, 1e-6)
    with pytest.raises(ValueError, match="one result of this molecule"):
        molecule.natural_occupations(hydrogen_chain(H4), result)


@pytest.mark.long
def test_derivatives_follow_the_core_to_second_order():
    mean_field = solved("Li 0 0 0; H 0 0 1.6")
    system, z = molecule.from_pyscf(mean_field), mean_field.mol.intor("int1e_r")[2]
    bases = molecule.freeze_core(system, 1).choose_bases(300.0)

    def properties(field):
        varied = molecule.freeze_core(
            dataclasses.replace(system, h=system.h + field[0] * z), 1
        )
        result = molecule.gf2(varied, bases, tol=1e-12)
        occupation = molecule.natural_occupations(varied, result)[1]
        return molecule.dipole_moment(mean_field, result)[2] + occupation

    def core(field):
        varied = dataclasses.replace(system, h=system.h + field[0] * z)
        return molecule.freeze_core(varied, 1).core[-1, 0] ** 2

    zero, slope = np.zeros(1), quick_jit(jax.grad(core))
    assert_close(
        quick_jit(jax.grad(properties))(zero),
        central_difference(properties, zero, 1e-4),
        1e-6,
    )
    assert_close(
        quick_jit(jax.hessian(core))(zero), central_difference(slope, zero, 1e-3), 1e-4
    )


@pytest.mark.long
@pytest.mark.parametrize(("atoms", "spin", "fit"), [(WATER, 0, True), (AMIDE, 1, False)])
def test_scanner_with_a_frozen_core_matches_finite_differences(atoms, spin, fit):
    mean_field = solved(atoms, spin, fit)
    scan = molecule.scanner(mean_field, partial(molecule.gf2, tol=1e-11), frozen_core=1)
    step, positions = (
        np.random.default_rng(0).normal(size=(3, 3)),
        mean_field.mol.atom_coords(),
    )

    def energy(x):
        return scan(
            mean_field.mol.set_geom_(positions + x[0] * step, "Bohr", inplace=False)
        )[0]

    slope = np.sum(scan(mean_field.mol)[1] * step)
    assert slope == pytest.approx(central_difference(energy, np.zeros(1), 2e-3)[0], abs=2e-7)
    assert mean_field.energy_tot() == pytest.approx(mean_field.e_tot, abs=1e-10)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::RuntimeWarning:berny")  # it divides by zero itself
def test_both_optimisers_of_pyscf_relax_water_in_gw(tmp_path, monkeypatch):
    from pyscf.geomopt import berny_solver, geometric_solver

    monkeypatch.chdir(tmp_path)
    scan, bonds = molecule.scanner(solved(WATER), molecule.gw), []
    for optimiser in (geometric_solver, berny_solver):
        scan(WATER)
        relaxed = optimiser.optimize(scan)
        assert np.abs(scan(relaxed)[1]).max() < 5e-4
        bonds.append(gto.inter_distance(relaxed)[0, 1])
    assert bonds[0] == pytest.approx(bonds[1], abs=2e-3)
    assert scan.e_tot < scan(WATER)[0] - 1e-3


@pytest.mark.long
def test_no_forces_without_convergence_or_with_a_fixed_core():
    mean_field = solved("Li 0 0 0; H 0 0 1.6")
    with pytest.raises(RuntimeError, match="Not converged at this geometry"):
        molecule.scanner(mean_field, partial(molecule.gw, max_iterations=2))(mean_field.mol)
    with pytest.raises(ValueError, match="moves with the atoms"):
        molecule.forces(mean_field, molecule.freeze_core(molecule.from_pyscf(mean_field), 1))
