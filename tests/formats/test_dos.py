import numpy as np
import pytest
from hypothesis import given

from irjax.eliashberg import read_dos
from irjax.formats.text import FormatError
from tests.support.paths import outside_file
from tests.support.spellings import blank, number_style, one_of, saved, seeds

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
    assert read("# E-EF (eV) up down\n-1.5 0 0\n-0.5 1 -1\n1.5 0.5 -0.5\n") == expected
    assert (
        read("# E_F = 5.5\nsite,s,total,Energy (eV)\nA,0,0,4\nA,1,2,5\nA,0,1,7\n")
        == expected
    )


def test_epws_layout_with_negative_tails(read):
    header = "# EFermi[eV] 5.0\n# E [eV] dos[state/eV] Int dos[#]\n"
    rows = "4 -0.03 -0.0075\n4.5 -0.02 -0.02\n5 1.2 0.6\n5.5 -0.02 0.59\n6 -0.03 0.57\n"
    assert read(header + rows) == [
        [-1000, -500, 0, 500, 1000],
        [-0.03, -0.02, 1.2, -0.02, -0.03],
    ]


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
        ("# E-EF (eV) up dn\n-1 0 0\n0 2 1\n1 1 2\n", {}, "spins differ"),
        (HEADER, {}, "no table"),
    ],
)
def test_faults(read, text, options, message):
    with pytest.raises(FormatError, match=message):
        read(text, **options)


def test_a_real_file():
    energies, dos = read_dos(outside_file("data/alpha2f/Nb.dos"))
    assert (len(dos), energies[0]) == (1843, pytest.approx(-36496 - 17850))


@given(seeds)
def test_any_spelling_reads_back(tmp_path_factory, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "any.dos"
    energies, dos = np.cumsum(rng.uniform(0.1, 1, 12)), rng.uniform(0.1, 2, 12)
    integral, fermi = np.cumsum(dos), round(energies[5], 3)
    header, columns = one_of(
        rng,
        (f"#  E (eV)   dos(E)     Int dos(E) EFermi = {fermi} eV", [dos, integral]),
        (
            f"# E (eV) dosup(E) dosdw(E) Int dos(E) EFermi = {fermi}",
            [dos / 2, dos / 2, integral],
        ),
        (f"# EFermi[eV] {fermi}\n# E [eV] dos[state/eV] Int dos[#]", [dos, integral]),
        (f"# Fermi energy: {fermi}\nEnergy (eV),DOS", [dos]),
    )
    number, gap = number_style(rng), one_of(rng, blank(rng), ",", ";")
    rows = [gap.join(map(number, row)) for row in zip(energies, *columns, strict=True)]
    path.write_bytes(saved(rng, [header, *rows], comments=False))
    assert np.array(read_dos(path)) == pytest.approx(
        np.array([1e3 * (energies - fermi), dos])
    )
