import gzip

import numpy as np
import pytest

from irjax.formats import unit_cell
from irjax.formats.text import FormatError
from tests.support.paths import ROOT

SAMPLES = ROOT / "tests" / "data" / "inputs"
NAMES = "LiH.xyz", "LiH.poscar", "LiH.cif"


def read(tmp_path, text, name="structure"):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return unit_cell.read(tmp_path / name)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.rstrip().encode()),
    ],
)
def test_rock_salt_however_it_is_saved(tmp_path, name, saved):
    elements, positions, vectors, _ = read(tmp_path, saved((SAMPLES / name).read_text()))
    assert sorted(elements) == ["H"] * (len(elements) // 2) + ["Li"] * (len(elements) // 2)
    assert abs(np.linalg.det(vectors)) / len(elements) == pytest.approx(4.08**3 / 8)
    others = positions[np.array(elements) != elements[0]]
    assert np.linalg.norm(others - positions[0], axis=1).min() == pytest.approx(2.04)


def test_a_sheet_with_moments(tmp_path):
    title = 'Lattice="2 0 0 0 0 0 0 0 3" pbc="T F T" '
    title += "Properties=species:S:1:pos:R:3:initial_magmoms:R:1"
    cell = read(tmp_path, f"2\n{title}\nH 0 0 0 1\nH 1 0 0 -1\n")
    assert cell.vectors.tolist() == [[2, 0, 0], [0, 0, 3]]
    assert cell.moments.tolist() == [1, -1]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("LiH.xyz", "Lattice", "Box", "two or three periodic"),
        ("LiH.xyz", "T T T", "T F F", "two or three periodic"),
        ("LiH.xyz", "pbc=", "charge=1 pbc=", "charged"),
        ("LiH.xyz", "H 2.04 0.00", "H 2.04 2.04", "on its image"),
        ("LiH.xyz", '2.04 2.04 0"', '2.04 0 2.04"', "no volume"),
        ("LiH.poscar", "0.5 0.5 -0.5", "", "not a whole POSCAR"),
        ("LiH.cif", "0.5 1.0", "0.5 0.8", "partly occupied"),
        ("LiH.cif", "_cell_length_a", "_other", "LiH.cif"),
    ],
)
def test_refusals(tmp_path, name, old, new, message):
    text = (SAMPLES / name).read_text()
    assert old in text
    with pytest.raises(FormatError, match=message):
        read(tmp_path, text.replace(old, new), name)


def test_a_cif_of_two_structures(tmp_path):
    with pytest.raises(FormatError, match="2 structures"):
        read(tmp_path, 2 * (SAMPLES / "LiH.cif").read_text())
