import gzip
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irjax.formats import xyz
from irjax.formats.elements import SYMBOLS
from irjax.formats.text import FormatError
from tests.support.spellings import blank, number_style, one_of, saved, seeds

ATOMS = "O 0.0 0.0 0.1\nH 0.0 0.75 -0.5\nCl 1.5 0 2\n"
SAMPLE = "3\nA title\n" + ATOMS


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("xyz") / "molecule.xyz"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return xyz.read(path)

    return read


VARIANTS = {
    "plain": SAMPLE,
    "blank title": "3\n\n" + ATOMS + "\n\n",
    "title like an atom": "3\nH 1 2 3\n" + ATOMS,
    "title like a comment": "\n 3 \n# 1\n" + ATOMS,
    "windows": SAMPLE.replace("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress(SAMPLE.encode(), mtime=0),
    "capitals and labels": SAMPLE.replace("Cl", "CL12").replace("H ", "h_1 "),
    "atomic numbers": SAMPLE.replace("Cl", "17").replace("O", "8"),
    "further columns": "3\nProperties=species:S:1\n" + ATOMS.replace("\n", " 0.3 T\n"),
    "QM9": SAMPLE.replace("0.75", "7.5*^-1") + "1.0 2.0 3.0 4.0\nO\tO\nInChI=1S/H2O\n",
    "bonds": SAMPLE + "\n1 2 1.0 3 1.0\n",
    "other order": "3\nProperties=id:I:1:pos:R:3:species:S:1\n"
    + re.sub(r"(\w+) (.*)", r"7 \2 \1", ATOMS),
    "box": '3\nLattice="2 0 0 0 2 0 0 0 2" pbc="F F F"\n' + ATOMS,
    "commas": "3,,,\n,,,\n" + ATOMS.replace(" ", ","),
    "decimal commas": "3;;;\nx\n" + ATOMS.replace(" ", ";").replace(".", ","),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_the_same(read, name):
    elements, positions = read(VARIANTS[name])
    assert elements == ["O", "H", "Cl"]
    assert positions.tolist() == [[0, 0, 0.1], [0, 0.75, -0.5], [1.5, 0, 2]]


DAMAGED = [
    ("", "starts with the number of atoms"),
    (ATOMS, "line 1: an XYZ file starts"),
    ("3\n" + ATOMS, "3 atoms are announced, but 2 follow"),
    ("99999999\n\n" + ATOMS, "1 to 1000 atoms"),
    (SAMPLE + SAMPLE, "line 6: the file goes on"),
    ("2" + SAMPLE[1:], "line 5: the file goes on"),
    (
        SAMPLE.replace("A title", 'Lattice="4 0 0 0 40 0 0 0 40"'),
        "line 2: this is a periodic",
    ),
    (SAMPLE + "VEC1 4 0 0\n", "line 6: this is a lattice vector"),
    (SAMPLE.replace("Cl", "Xx"), "line 5: 'Xx' is not an element"),
    (SAMPLE.replace("Cl", "119"), "not an element"),
    (SAMPLE.replace("0.75", "1+1"), "line 4: '1+1' is not a finite"),
    (SAMPLE.replace(".", ","), "line 3: these commas"),
    (SAMPLE.replace("1.5 0 2", "0 0 0.1"), "line 5: this atom lies on that of line 3"),
]


@pytest.mark.parametrize(("content", "message"), DAMAGED, ids=[m for _, m in DAMAGED])
def test_damage_is_named(read, content, message):
    with pytest.raises(FormatError, match="molecule.xyz.*" + re.escape(message)):
        read(content)


@given(st.integers(0, len(SAMPLE) - 2))
def test_a_file_cut_before_its_last_number_is_refused(read, length):
    with pytest.raises(FormatError):
        read(SAMPLE[:length])


def test_elements_are_those_of_pyscf():
    from pyscf.data.elements import ELEMENTS

    assert list(SYMBOLS) == ELEMENTS[1:119]


def test_what_a_title_says_of_a_box_and_the_unit(read):
    with pytest.warns(RuntimeWarning, match="lattice is ignored"):
        read(SAMPLE.replace("A title", 'Lattice="20 0 0 0 20 0 0 0 2" pbc="T T F"'))
    with pytest.warns(RuntimeWarning, match="say units=bohr"):
        read(SAMPLE.replace("A title", "at 1.8 Bohr"))
    in_bohr = read(SAMPLE.replace("A title", "units=Bohr")).positions
    assert in_bohr == pytest.approx(0.529177211 * read(SAMPLE).positions)


@given(seeds)
def test_any_spelling_reads_back(read, seed):
    rng = np.random.default_rng(seed)
    z = rng.integers(1, 119, size=rng.integers(1, 6))
    positions, number = rng.normal(size=(len(z), 3)), number_style(rng)
    label = one_of(rng, "{1}", "{1}12", "{0}")
    extra, end = one_of(rng, [], ["0.5", "T"]), one_of(rng, [], ["", "4400.0", "C\tC"])
    atoms = [
        blank(rng).join([label.format(x, SYMBOLS[x - 1]), *map(number, place), *extra])
        for x, place in zip(z, positions, strict=True)
    ]
    title = one_of(rng, "", "# 3", "E = -1.5", "He 0 0 0")
    found = read(saved(rng, [f" {len(z)}", title, *atoms, *end], comments=False))
    assert found.elements == [SYMBOLS[x - 1] for x in z]
    assert np.array_equal(found.positions, positions)
