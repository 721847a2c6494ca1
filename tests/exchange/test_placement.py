"""Where Wannier functions are put, when the centres are absent, moved or wrong."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from irjax.cli.main import main
from irjax.exchange import read_wannier90
from tests.exchange.test_models import assert_same
from tests.support.magnets import edit, magnet, one_band, tb_text, win_text, write_wannier90
from tests.support.paths import ROOT

INPUTS = ROOT / "tests/data/inputs"


def exchange(capsys, folder, line):
    files = [str(folder / f"c_{spin}_hr.dat") for spin in ("up", "dn")]
    assert main(["exchange", *files, "--json", *line.split()]) == 0
    out, err = capsys.readouterr()
    return json.loads(out)["pairs"], err


@pytest.mark.parametrize("line", ["", "--assign Ni1:1 Ni2:2"])
def test_projections_stand_in_for_centres(capsys, line):
    pairs, err = exchange(capsys, INPUTS / "no-centres", line)
    nearest = [p["J"] for p in pairs if abs(p["distance"] - 3) < 1e-6]
    assert nearest == pytest.approx([-10.2058] * 4, abs=1e-4)
    assert "misplaced" not in err


def test_a_misplaced_centre_shows_in_the_hoppings_and_in_j(capsys, tmp_path):
    folder = shutil.copytree(INPUTS / "no-centres", tmp_path / "copy")
    edit(folder / "c.win", "projections", "unused")
    edit(folder / "c.win", "projections", "unused")
    _, err = exchange(capsys, folder, "--assign Ni1:1 Ni2:2")
    assert "much shorter from another cell" in err
    assert "the lattice makes two bonds Ni1-Ni2 at 3.000 Å equal" in err


def test_the_largest_j_lies_far_away(capsys, tmp_path):
    model = one_band((4, 4, 4), mu=0)
    files = write_wannier90(tmp_path, replace(model, vectors=np.array(model.vectors) * 3))
    assert main(["exchange", *map(str, files), "--fermi", "0", "--mesh", "8", "8", "8"]) == 0
    assert "though neighbours lie at 1.000 Å" in capsys.readouterr().err


def test_h_of_translated_functions():
    model = read_wannier90(*(INPUTS / f"translated/{spin}_hr.dat" for spin in "ud"))
    bonded = np.abs(model.h_up[:, 0, 1]) > 0
    assert np.array(model.vectors)[bonded, 0].tolist() == [-1, 0]


def test_tb_with_and_without_a_win(tmp_path):
    model, files = magnet(), [tmp_path / f"x_{spin}_tb.dat" for spin in ("up", "dn")]
    centres = np.array(model.positions)[list(model.orbital_atoms)]
    for path, h in zip(files, (model.h_up, model.h_down), strict=True):
        path.write_text(tb_text(model.cell, model.vectors, h, centres, [2] * len(h)))
    with pytest.warns(RuntimeWarning, match="which gives 3, called X1"):
        found = read_wannier90(*files, model.mesh, 0.2)
    assert found.orbital_atoms == (0, 1, 2, 1)
    assert np.allclose(found.bloch_hamiltonian(), model.bloch_hamiltonian())
    (tmp_path / "x.win").write_text(win_text(model))
    assert_same(read_wannier90(*files, mu=0.2), model)
    edit(tmp_path / "x.win", "3.2", "3.3")
    with pytest.raises(ValueError, match="different cells"):
        read_wannier90(*files, mu=0.2)
