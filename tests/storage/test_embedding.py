"""The files in tests/data were written with these functions, and stay as they are."""

import shutil

import jax
import numpy as np
import pytest

import irjax
from irjax import embedding, lattice, molecule
from tests.support import crystals
from tests.support.impurities import random_impurity
from tests.support.paths import ROOT

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore:The bath is too small"),
]

DATA = ROOT / "tests" / "data"


def bases():
    return irjax.FiniteTempBasisSet(1.0, 32.0, 1e-9)


def dmft(**keywords):
    return embedding.dmft(embedding.Bethe(2.0, filling=0.8), bases(), bath=2, **keywords)


def seet(**keywords):
    system = molecule.Hamiltonian(*random_impurity(0, 2, 2), 2)
    return embedding.seet(system, bases(), [np.eye(2, 1)], weak="hartree-fock", **keywords)


def seet_of_crystal(**keywords):
    system = crystals.model((2,))
    return embedding.seet(
        system, bases(), [np.eye(2, 1)], weak="hartree-fock", bath=2, **keywords
    )


def impurity():
    return embedding.exact(
        embedding.Impurity(*random_impurity(0, 2, 1, is_complex=True)), bases()
    )


def bath():
    wn = bases().smpl_wn_f
    z = 1j * np.asarray(wn.frequencies)
    return embedding.fit_bath(wn, 1 / (z - 1) + 2 / (z + 3), 2)


@pytest.mark.parametrize("make", [bath, impurity, dmft, seet, seet_of_crystal])
def test_a_round_trip_and_the_stored_version(tmp_path, make):
    found = make()
    irjax.save(tmp_path / "a.npz", found)
    loaded = irjax.load(tmp_path / "a.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(found)
    assert all(map(np.array_equal, *map(jax.tree.leaves, (loaded, found)), [True] * 99))

    old = irjax.load(DATA / f"{make.__name__}_v1.npz")
    name = "energies" if make is bath else "energy"
    assert np.asarray(getattr(old, name)) == pytest.approx(np.asarray(getattr(found, name)))
    names = "_levels", "_band", "_potentials", "_sites"
    later = [getattr(found, x) for x in names if make is dmft]
    assert len(jax.tree.leaves((old, later))) == len(jax.tree.leaves(found))
    if make not in (bath, impurity):
        assert make(start=old).iterations < found.iterations


@pytest.mark.parametrize("solve", [dmft, seet, seet_of_crystal])
def test_a_stored_checkpoint_resumes(tmp_path, solve):
    path = shutil.copy(DATA / f"{solve.__name__}_checkpoint_v1.npz", tmp_path)
    resumed, fresh = solve(checkpoint=path), solve()
    assert resumed.iterations < fresh.iterations
    assert resumed.energy == pytest.approx(float(fresh.energy))


def test_version_3_has_what_a_susceptibility_needs():
    stored = embedding.susceptibility(irjax.load(DATA / "dmft_v3.npz"))
    assert np.asarray(stored) == pytest.approx(np.asarray(embedding.susceptibility(dmft())))
    with pytest.raises(ValueError, match="saved without its interaction"):
        embedding.susceptibility(irjax.load(DATA / "dmft_v1.npz"))


def tpsc():
    return lattice.tpsc(lattice.Hubbard([-1.0, 0.0, 1.0, 0.0], 2.0, filling=0.8), bases())


def test_tpsc_and_its_stored_version(tmp_path):
    found = tpsc()
    irjax.save(tmp_path / "a.npz", found)
    for loaded in map(irjax.load, (tmp_path / "a.npz", DATA / "tpsc_v1.npz")):
        assert isinstance(loaded, lattice.TpscResult)
        assert float(loaded.u_charge) == pytest.approx(float(found.u_charge))
        assert np.allclose(loaded.sigma_iw, found.sigma_iw)
