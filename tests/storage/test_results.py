"""Saved results, and checkpoints."""

import dataclasses
import shutil

import jax
import numpy as np
import pytest

import irjax
from irjax import molecule
from tests.support.molecules import hydrogen_chain
from tests.support.paths import ROOT

pytestmark = pytest.mark.usefixtures("unoptimised")

DATA = ROOT / "tests" / "data"


def h3():
    system = hydrogen_chain([0.0, 1.4, 3.3])
    return dataclasses.replace(system, overlap=np.eye(3) + 0.02)


def bases(beta=0.5):
    return irjax.FiniteTempBasisSet(beta, 4 / beta, 1e-12)


@pytest.fixture(scope="module")
def result():
    return molecule.gw(h3(), bases())


def test_result_comes_back_bit_for_bit(result, tmp_path):
    irjax.save(tmp_path / "result.npz", result)
    loaded = irjax.load(tmp_path / "result.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(result), strict=True):
        assert (ours.dtype, ours.tobytes()) == (theirs.dtype, theirs.tobytes())
    assert loaded.diagnosis.cause is None
    assert np.array_equal(loaded.basis.u(0.2), bases().basis_f.u(0.2))
    with pytest.raises(ValueError, match="batch of results"):
        irjax.save(tmp_path / "batch.npz", jax.tree.map(lambda x: x[None], result))


def test_result_of_version_1(result):
    stored = irjax.load(DATA / "result_v1.npz")
    assert stored.converged
    assert stored.basis.size == bases().basis_f.size
    for name in ("energy", "density_matrix", "mu", "fock", "g_iw", "sigma_l", "n_electrons"):
        assert np.allclose(getattr(stored, name), getattr(result, name), rtol=0, atol=1e-7)


def test_checkpoint_of_version_1(result, tmp_path):
    path = shutil.copy(DATA / "checkpoint_v1.npz", tmp_path)
    resumed = molecule.gw(h3(), bases(), checkpoint=path)
    assert resumed.iterations <= 2
    assert resumed.energy == pytest.approx(float(result.energy), abs=1e-8)


def test_interrupted_run_resumes(result, tmp_path):
    def interrupt(step):
        if step.iteration == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        molecule.gw(h3(), bases(), checkpoint=tmp_path / "run", callback=interrupt)
    resumed = molecule.gw(h3(), bases(), checkpoint=tmp_path / "run")
    assert resumed.residuals[0] == pytest.approx(float(result.residuals[4]), rel=1e-3)
    assert resumed.energy == pytest.approx(float(result.energy), abs=1e-8)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path, system = tmp_path / "run", h3()
    shutil.copy(DATA / "checkpoint_v1.npz", path)
    for change, message in [
        ({"h": system.h * (1 + 1e-7)}, "whose h differs"),
        ({"v": system.v * (1 + 1e-7)}, "whose interaction differs"),
        ({"overlap": np.eye(3)}, "whose overlap differs"),
        ({"n_electrons": (1, 2)}, "electrons = "),
    ]:
        with pytest.raises(ValueError, match=message):
            molecule.gw(dataclasses.replace(system, **change), bases(), checkpoint=path)
    for solver, others, options, message in [
        (molecule.gf2, bases(), {}, "method = gw"),
        (molecule.gw, bases(0.25), {}, "beta = 0.5"),
        (molecule.gw, bases(), {"mu": 0.0}, "mu = None"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver(system, others, checkpoint=path, **options)
    assert path.read_bytes() == (DATA / "checkpoint_v1.npz").read_bytes()


def test_other_files_are_not_checkpoints(tmp_path):
    path = tmp_path / "run"
    for content, message in [
        ((DATA / "result_v1.npz").read_bytes(), "not a checkpoint"),
        ((DATA / "checkpoint_v1.npz").read_bytes()[:-40], "damaged or cut short"),
        (b"my notes", "not a file written by irjax"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            molecule.gw(h3(), bases(), checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(ValueError, match="this is a checkpoint"):
        irjax.load(DATA / "checkpoint_v1.npz")
    with pytest.raises(FileNotFoundError):
        molecule.gw(h3(), bases(), checkpoint=tmp_path / "no" / "folder")
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda: molecule.gw(h3(), bases(), checkpoint=path))()
