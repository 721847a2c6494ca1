"""Results and checkpoints with several orbitals, and a lattice's transition."""

import dataclasses
import shutil

import jax
import numpy as np
import pytest

import irjax
from irjax import lattice
from irjax.formats import archive
from tests.support.orbitals import lopsided
from tests.support.paths import ROOT
from tests.support.transformations import assert_close

pytestmark = pytest.mark.usefixtures("unoptimised")

DATA = ROOT / "tests" / "data"


def model():
    return lopsided(0, 3, (2,), [[2, 0]])


def bases():
    return irjax.FiniteTempBasisSet(1.0, 16.0, 1e-7)


@pytest.mark.parametrize("name", ["lattice_result_v2.npz", "lattice_transition_v1.npz"])
def test_round_trips(name, tmp_path):
    irjax.save(tmp_path / name, stored := irjax.load(DATA / name))
    again = irjax.load(tmp_path / name)
    assert jax.tree.structure(again) == jax.tree.structure(stored)
    jax.tree.map(np.testing.assert_array_equal, again, stored)


def test_version_2_of_a_result():
    result = irjax.load(DATA / "lattice_result_v2.npz")
    assert jax.tree.structure(result.model) == jax.tree.structure(model())
    assert_close(result.model.interaction[0], model().interaction[0], 1e-14)
    z = (1j * np.asarray(result.frequencies) + result.mu).reshape(-1, 1, 1, 1) * np.eye(3)
    dyson = z - model().h - result.sigma_exchange - result.sigma_iw
    assert_close(np.linalg.inv(dyson), result.g_iw, 1e-10)
    assert result.occupations.sum() == pytest.approx(2.4, abs=1e-6)


def test_version_1_of_a_transition():
    found = irjax.load(DATA / "lattice_transition_v1.npz")
    assert found.superconducting
    assert found.tc * found.state.beta == pytest.approx(1)
    assert lattice.linearised_gap(found.state, "d").eigenvalue == pytest.approx(1, abs=1e-7)


@pytest.mark.long
def test_version_1_of_a_checkpoint(tmp_path):
    path = shutil.copy(DATA / "orbitals_checkpoint_v1.npz", tmp_path)
    with pytest.raises(ValueError, match="hartree_fock"):
        lattice.flex(
            dataclasses.replace(model(), hartree_fock=False), bases(), checkpoint=path
        )
    stored = irjax.load(DATA / "lattice_result_v2.npz")
    result = lattice.flex(model(), bases(), checkpoint=path, tol=1e-8)
    assert result.iterations < stored.iterations
    assert_close(result.sigma_iw, stored.sigma_iw, 1e-6)
    assert lattice.flex(model(), stored.bases, start=stored, tol=1e-7).iterations == 1


def test_a_start_whose_basis_differs_by_rounding(tmp_path):
    """As it does if another machine computed it."""
    bases = irjax.FiniteTempBasisSet(3.0, 20.0, 1e-10)
    band = lattice.Hubbard(np.array([-2.0, 0, 2, 0]), u=1.0, filling=0.8)
    irjax.save(tmp_path / "a.npz", lattice.gf2(band, bases))
    record, arrays = archive.read(tmp_path / "a.npz")
    archive.write(tmp_path / "a.npz", record, arrays | {"s": np.nextafter(arrays["s"], 9)})
    stored = irjax.load(tmp_path / "a.npz")
    assert jax.tree.structure(stored.basis) != jax.tree.structure(bases.basis_f)
    assert lattice.gf2(band, bases, start=stored).iterations <= 2
