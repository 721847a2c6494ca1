import json
import subprocess
import sys

import pytest

from irjax.cli.main import main
from irjax.cli.molecule import EXAMPLE
from tests.support.paths import ROOT

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_fresh_process_prints_only_json_and_reports_each_iteration():
    command = [sys.executable, "-m", "irjax", "gw", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    record = json.loads(done.stdout)
    assert record["converged"] is True
    assert record["energy"] == pytest.approx(sum(record["energy_parts"].values()))
    assert record["diagnosis"]["ok"] is True
    assert record["electrons"] == pytest.approx(10)
    rows = [line.split() for line in done.stderr.splitlines() if line.split()[0].isdigit()]
    assert [int(row[0]) for row in rows] == list(range(1, record["iterations"] + 1))
    assert float(rows[-1][1]) == pytest.approx(record["energy"], abs=1e-8)


def test_table_and_status_when_not_converged(capsys):
    assert main(["gf2", str(EXAMPLE), "--beta", "100", "--max-iterations", "2"]) == 1
    out, err = capsys.readouterr()
    assert "GF2 NOT CONVERGED after 2 iterations" in out
    assert "total energy" in out
    assert "Raise --max-iterations" in err


def test_too_small_a_window_is_diagnosed(capsys, tmp_path):
    figure = tmp_path / "gf2.svg"
    assert (
        main(["gf2", "--beta", "100", "--wmax", "5", "--json", "--plot", str(figure)]) == 1
    )
    assert "not converged" in figure.read_text(encoding="utf-8")
    out, err = capsys.readouterr()
    assert json.loads(out)["diagnosis"]["cause"] == "wmax"
    assert "raise --wmax" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["no-such-file"], "cannot read no-such-file"),
        ([str(ROOT / "LICENSE")], "not an FCIDUMP"),
        ([str(ROOT)], "cannot read"),
        (["--beta", "-3"], "beta must be positive"),
        (["--beta", "nan"], "beta must be positive and finite"),
        (["--wmax", "1e9"], "outside the supported range"),
        (["--eps", "1e-30"], "outside the supported range"),
        (["--max-iterations", "0"], "at least 1"),
    ],
)
def test_bad_input_exits_with_2(capsys, arguments, message):
    assert main(["gw", "--json", *arguments]) == 2
    out, err = capsys.readouterr()
    assert not out
    assert message in err


@pytest.mark.parametrize("command", [[], ["basis"], ["gw"], ["gf2"], ["hubbard"]])
def test_help_has_an_example(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--help"])
    assert "example" in capsys.readouterr().out
