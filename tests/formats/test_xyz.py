import gzip
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from irjax.formats import xyz
from irjax.formats.elements import SYMBOLS
from irjax.formats.text import FormatError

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
