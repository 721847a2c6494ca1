import copy
import io
import json
import os
import pickle
import zipfile

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import irjax
from irjax.formats import archive
from irjax.offline import expansion
from tests.support.bases import AUGMENTED, BASES
from tests.support.paths import ROOT
from tests.support.transformations import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:.*not its own mirror")

VERSION_1 = ROOT / "tests" / "data" / "basis_v1.npz"


def assert_identical(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert np.asarray(x).tobytes() == np.asarray(y).tobytes()


@pytest.mark.parametrize("name", [*BASES, *AUGMENTED, "set", "cut"])
def test_copies_are_bit_identical_and_compute_no_expansion(name, tmp_path, monkeypatch):
    makers = {
        "set": lambda: irjax.FiniteTempBasisSet(0.1, 100.0, 1e-9, use_positive_taus=False),
        "cut": lambda: irjax.FiniteTempBasis(
            "B", 1, 10, sve_result=irjax.compute_sve(irjax.LogisticKernel(10), n_sv=7)
        )[:5].rescale(1 / 3),
    }
    original = {**BASES, **AUGMENTED, **makers}[name]()
    irjax.save(tmp_path / "no ending", original)
    monkeypatch.delattr(expansion, "half_svds")
    monkeypatch.setattr("irjax.basis.finite_temp.expand", None)
    loaded = irjax.load(tmp_path / "no ending")
    if name != "set":
        original, loaded = irjax.MatsubaraSampling(original), irjax.MatsubaraSampling(loaded)
    for other in (loaded, copy.deepcopy(original), pickle.loads(pickle.dumps(original))):
        assert_identical(other, original)


def test_file_of_version_1():
    loaded = irjax.load(VERSION_1)
    dlr = loaded.basis
    assert (loaded.size, dlr.poles.tolist(), dlr.basis.size) == (3, [0.02, -0.01], 4)
    fresh = irjax.FiniteTempBasis("F", 2.0, 0.05, 1e-8)
    for name, x in (("u", [0.0, 1.3]), ("v", [-0.04]), ("uhat", [1, 1001])):
        assert_close(getattr(dlr.basis, name)(x), getattr(fresh, name)(x), 1e-14)
    assert_close(dlr.basis.s, fresh.s, 1e-15)
    assert sorted(np.load(VERSION_1, allow_pickle=False))[:3] == ["header", "poles", "s"]


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_damage_is_refused_or_harmless(tmp_path_factory, position, cut):
    content, path = bytearray(VERSION_1.read_bytes()), tmp_path_factory.mktemp("x") / "x.npz"
    index = int(position * len(content))
    content[index] ^= 0x10
    path.write_bytes(content[:index] if cut else content)
    try:
        outcome = irjax.load(path)
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "damaged" in outcome or "not a file written by irjax" in outcome
    else:  # such as a time stamp of the zip file
        assert_identical(outcome, irjax.load(VERSION_1))


def test_edited_newer_and_foreign_files_are_refused(tmp_path):
    path, arrays = tmp_path / "x.npz", dict(np.load(VERSION_1))
    newer = {**json.loads(arrays["header"].tobytes()), "version": archive.VERSION + 1}
    for members, message in [
        ({**arrays, "s": 2 * arrays["s"]}, "checksum does not match"),
        ({"header": np.frombuffer(json.dumps(newer).encode(), np.uint8)}, "Upgrade irjax"),
        ({"x": np.ones(3)}, "not a file written by irjax.save"),
        ({**arrays, "s": np.array([print])}, "damaged"),
    ]:
        np.savez(path, **members)
        with pytest.raises(ValueError, match=f"x.npz: .*{message}"):
            irjax.load(path)
    with pytest.raises(ValueError, match="not a file written by"):
        irjax.load(ROOT / "LICENSE")


def test_header_that_claims_too_much_allocates_nothing(tmp_path):
    member = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (2**50,)}
    np.lib.format.write_array_header_1_0(member, layout)
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as file:
        file.writestr("header.npy", member.getvalue())
    with pytest.raises(ValueError, match="not what its header says"):
        irjax.load(tmp_path / "x.npz")


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left")])
def test_interrupted_save_leaves_the_old_file_whole(tmp_path, monkeypatch, fault):
    def fail(_):
        raise fault

    path = tmp_path / "x.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        irjax.save(path, BASES["ir"]())
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"old", ["x.npz"])


def test_save_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o640)
    link.symlink_to(target)
    irjax.save(link, BASES["legendre"]())
    assert link.is_symlink()
    assert (irjax.load(target).size, target.stat().st_mode & 0o777) == (16, 0o640)


def test_fine_basis_is_not_rounded_to_single_precision(tmp_path):
    fine = BASES["ir"]()
    irjax.save(tmp_path / "fine.npz", fine)
    pickled = pickle.dumps(fine)
    with jax.enable_x64(False):
        for restore in (
            lambda: irjax.load(tmp_path / "fine.npz"),
            lambda: pickle.loads(pickled),
        ):
            with pytest.raises(ValueError, match="jax_enable_x64"):
                restore()
        irjax.save(tmp_path / "coarse.npz", irjax.FiniteTempBasis("F", 4.0, 2.5, 1e-6))
    assert np.array_equal(irjax.load(tmp_path / "coarse.npz").u(1.0), fine[:10].u(1.0))


def test_what_cannot_be_saved(tmp_path):
    basis, path = BASES["ir"](), tmp_path / "x.npz"
    for call, error, message in [
        (lambda: irjax.save(basis, path), TypeError, "path comes first"),
        (lambda: irjax.save(path, irjax.TauSampling(basis)), TypeError, "save its basis"),
        (lambda: irjax.save(tmp_path / "x.h5", basis), ValueError, "irjax basis"),
        (lambda: irjax.save(tmp_path, basis), OSError, "Not a regular file"),
        (lambda: irjax.save(tmp_path / "no" / "x", basis), FileNotFoundError, "no/x"),
        (lambda: jax.jit(lambda b: irjax.save(path, b))(basis), TypeError, "traced"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not os.listdir(tmp_path)
