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


def cif(group, lengths, gamma, *sites):
    cell = zip(("length_a", "length_b", "length_c"), lengths, strict=True)
    cell = [*cell, ("angle_alpha", 90), ("angle_beta", 90), ("angle_gamma", gamma)]
    columns = "type_symbol", "fract_x", "fract_y", "fract_z"
    lines = ["data_x", f"_symmetry_space_group_name_H-M '{group}'"]
    lines += [*(f"_cell_{name} {x}" for name, x in cell), "loop_"]
    return "\n".join([*lines, *(f"_atom_site_{x}" for x in columns), *sites, ""])


@pytest.mark.parametrize(
    ("text", "elements"),
    [
        (cif("F d -3 m :2", [5.43] * 3, 90, "Si 0.125 0.125 0.125"), ["Si"] * 8),
        (cif("F d -3 m Z", [5.43] * 3, 90, "Si 0.125 0.125 0.125"), ["Si"] * 8),
        (cif("F d -3 m :1", [5.43] * 3, 90, "SI 0 0 0"), ["Si"] * 8),
        (cif("P m -3 m", [3] * 3, 90, "NA 0 0 0", "CL .5 .5 .5"), ["Na", "Cl"]),
        (cif("P 63/m m c", [3.2, 3.2, 5.2], 120, "Mg 0.333 0.667 0.25"), ["Mg"] * 2),
    ],
)
def test_cifs_that_ase_alone_would_misread(tmp_path, text, elements):
    assert read(tmp_path, text).elements == elements


def test_an_origin_is_never_guessed(tmp_path):
    with pytest.raises(FormatError, match="two choices"):
        read(tmp_path, cif("F d -3 m", [5.43] * 3, 90, "Si 0 0 0"))


@pytest.mark.parametrize("title", ["FCC Li H", "rock salt LiH", "data_LiH", "no hint"])
def test_a_poscar_without_its_elements(tmp_path, title):
    text = (SAMPLES / "LiH.poscar").read_text().replace("Li H\n", "").replace("LiH", title)
    if title == "no hint":
        with pytest.raises(FormatError, match="no elements"):
            read(tmp_path, text)
        (tmp_path / "POTCAR").write_text(" TITEL = PAW_PBE Li_sv\n TITEL = PAW_PBE H 2001\n")
    with pytest.warns(RuntimeWarning, match="taken as Li H"):
        assert read(tmp_path, text).elements == ["Li", "H"]
