"""What all commands share. The figure of each is tested with that command."""

import json
import os
import sys
from pathlib import Path

import pytest

from irjax.cli.main import main


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("$a$.pdf", b"%PDF")])
def test_the_ending_chooses_the_format(capsys, name, start):
    assert main(["basis", "--lambda", "10", "--plot", name, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["size"] == 19
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize("command", ["basis", "gf2", "gw", "hubbard", "tc", "exchange"])
def test_a_missing_extra_is_named_before_the_run(capsys, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main([command, "--plot", "a.png"]) == 2
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines())) == ("", 1)
    assert "[plot]" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gw --plot a.txt", "must end in"),
        ("gw --plot nowhere/a.png", "cannot write"),
        ("hubbard --plot a.png -o ./a.png", "would replace"),
    ],
)
def test_a_bad_name_is_refused_before_the_run(capsys, line, message):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert message in err
    assert not out
    assert not os.listdir()
