import pytest

from irjax.eliashberg import read_dos
from irjax.formats.text import FormatError
from tests.support.paths import outside_file

HEADER = "#  E (eV)   dos(E)     Int dos(E) EFermi =    5.500 eV\n"
ROWS = "4.000 0.0000E+00 0\n5.000 0.2000E+01 1\n7.000 0.1000E+01 4\n"
SPINS = "# E (eV) dosup(E) dosdw(E) EFermi = 5.5 eV\n4 0 0\n5 1 1\n7 0.5 {}\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "dos").write_text(text)
        return [list(column) for column in read_dos(tmp_path / "dos", **options)]

    return read


def test_layouts(read):
    expected = [[-1500, -500, 1500], [0, 2, 1]]
    assert read(HEADER + ROWS) == expected
    assert read((HEADER + ROWS).replace(" ", ";").replace(".", ",")) == expected
    assert read((HEADER + ROWS).replace(" ", ",")) == expected
    assert read(ROWS, fermi_energy=5.5, unit="eV") == expected
    assert read(SPINS.format(0.5)) == expected
    assert read(HEADER + ROWS, fermi_energy=5)[0] == [-1000, 0, 2000]
    assert read("# EFermi = 5.5 eV\n# E-EFermi (eV) N\n-1.5 0\n-0.5 2\n1.5 1\n") == expected
    assert read("# E (meV) N EFermi = 5.5 eV\n4000 0\n5000 2\n7000 1\n") == expected


def test_a_window_cuts_between_the_points(read):
    assert read(HEADER + ROWS, window=1000) == [[-1000, -500, 1000], [1, 2, 1.25]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ROWS, {"fermi_energy": 5}, "Give unit"),
        (ROWS, {"unit": "eV"}, "Give fermi_energy"),
        (HEADER + ROWS, {"fermi_energy": 0}, "outside the table"),
        (HEADER + ROWS[:-3], {}, "line 4: expected 3"),
        (SPINS.format(0.1), {}, "spins differ"),
        ("E(eV) s p\n4 0 1\n5 1 2\n7 1 1\n", {"fermi_energy": 5}, "several densities"),
        (HEADER, {}, "no table"),
    ],
)
def test_faults(read, text, options, message):
    with pytest.raises(FormatError, match=message):
        read(text, **options)


def test_a_real_file():
    energies, dos = read_dos(outside_file("data/alpha2f/Nb.dos"))
    assert (len(dos), energies[0]) == (1843, pytest.approx(-36496 - 17850))
