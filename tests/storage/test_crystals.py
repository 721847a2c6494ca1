"""A crystal's system, its results and its checkpoints."""

import dataclasses
import shutil

import jax
import numpy as np
import pytest

import irjax
from irjax import crystal
from irjax.crystal.hamiltonian import structure_of
from tests.support.crystals import dimers, model, small_bases
from tests.support.paths import ROOT
from tests.support.transformations import assert_close

pytestmark = pytest.mark.usefixtures("unoptimised")

DATA = ROOT / "tests" / "data"


@pytest.mark.parametrize(
    "make",
    [
        dimers,
        lambda: model((2, 2), (1, 0.25), v_static=model((2, 2), seed=1).v),
        lambda: crystal.gw(model(), small_bases()),
    ],
)
def test_round_trips(make, tmp_path):
    x = make()
    irjax.save(tmp_path / "x.npz", x)
    loaded = irjax.load(tmp_path / "x.npz")
    assert structure_of(loaded) == structure_of(x)
    for ours, theirs in zip(*map(jax.tree.leaves, (loaded, x)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-15)


def test_a_flipped_bit_in_the_factors_is_found(tmp_path):
    irjax.save(path := tmp_path / "x.npz", dimers())
    data = bytearray(path.read_bytes())
    data[5000] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        irjax.load(path)


@pytest.mark.long
def test_a_run_resumes_and_only_with_its_own_system(tmp_path):
    path, whole = tmp_path / "run.chk", crystal.gw(model(), small_bases())
    with pytest.warns(RuntimeWarning):
        crystal.gw(model(), small_bases(), checkpoint=path, max_iterations=6)
    for other in (dataclasses.replace(model(), v=1.01 * model().v), model(madelung=0.1)):
        with pytest.raises(ValueError, match=r"run\.chk"):
            crystal.gw(other, small_bases(), checkpoint=path)
    resumed = crystal.gw(model(), small_bases(), checkpoint=path)
    assert resumed.iterations < whole.iterations
    assert resumed.energy == pytest.approx(float(whole.energy), abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*not converged in the mesh")
def test_version_1_of_a_system_and_of_a_result():
    system, result = (irjax.load(DATA / f"crystal_{x}_v1.npz") for x in ("system", "result"))
    assert_close(system.h, dimers().h, 1e-7)
    assert structure_of(system).operations.order == 32
    nu = np.asarray(result.frequencies)[:, None, None, None]
    dyson = (1j * nu + result.mu) * np.eye(2) - result.fock - result.sigma_iw
    assert_close(np.linalg.inv(dyson), result.g_iw, 1e-10)
    assert_close(
        irjax.MatsubaraSampling(result.basis).evaluate(result.g_l)[-len(nu) :],
        result.g_iw,
        1e-5,
    )
    assert crystal.bands(result, "GX").energies.shape == (121, 2)


@pytest.mark.long
def test_version_1_of_a_checkpoint(tmp_path):
    system, stored = (irjax.load(DATA / f"crystal_{x}_v1.npz") for x in ("system", "result"))
    path = shutil.copy(DATA / "crystal_checkpoint_v1.npz", tmp_path)
    bases = irjax.FiniteTempBasisSet(2.0, 8.0, 1e-7)
    result = crystal.gw(system, bases, head_correction=True, checkpoint=path, tol=1e-7)
    assert result.iterations < stored.iterations
    assert result.energy == pytest.approx(float(stored.energy), abs=1e-6)
