import json

import pytest

from irjax.cli.main import main
from tests.support.paths import ROOT

pytestmark = pytest.mark.usefixtures("unoptimised")

INPUTS = ROOT / "tests/data/inputs"


@pytest.mark.parametrize(
    ("name", "flags", "energy", "assumed"),
    [
        ("he_lz", [], -2.315296, "fourfold symmetry, complex orbitals: every integral"),
        ("he_real", [], -2.315296, "eightfold symmetry"),
        ("ring3_momentum", [], -3.300250, "fourfold symmetry"),
        ("ring3_momentum", ["--symmetry", "8"], -3.658833, "real orbitals: as given"),
        ("ring3_sites", [], -3.300250, "eightfold symmetry"),
    ],
)
def test_the_symmetry_is_found_and_printed(capsys, name, flags, energy, assumed):
    assert main(["gf2", str(INPUTS / f"{name}.FCIDUMP"), "--json", *flags]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["energy"] == pytest.approx(energy, abs=1e-6)
    assert json.loads(out)["symmetry"] == (4 if "fourfold" in assumed else 8)
    assert assumed in err
    assert "warning" not in err


def test_spin_orbitals_give_the_energy_of_their_spatial_ones(capsys, tmp_path):
    header, body = (INPUTS / "he_real.FCIDUMP").read_text().split("&END\n")
    lines = [header.replace("NORB=3", "NORB=6"), "&END"]
    for value, *index in map(str.split, body.splitlines()):
        for spins in [(0, 0, 0, 0), (0, 0, 1, 1), (1, 1, 0, 0), (1, 1, 1, 1)]:
            moved = (int(i) and 2 * int(i) - s for i, s in zip(index, spins, strict=True))
            lines.append(" ".join([value, *map(str, moved)]))
    (tmp_path / "FCIDUMP").write_text("\n".join(lines))
    assert main(["gf2", str(tmp_path / "FCIDUMP")]) == 0
    out, err = capsys.readouterr()
    assert "-2.315296" in out
    assert "up - down" not in out
    assert "taken to be spin orbitals" in err
