import json
import os
import re
import sys

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irjax
from irjax.cli.main import main
from tests.support.paths import outside_file
from tests.support.poles import pole_tau
from tests.support.transformations import assert_close

BETA, POLE = 50.0, np.array([-7.3])


@pytest.fixture
def write(tmp_path, capsys):
    def run(name, *arguments):
        assert main(["basis", "-o", str(tmp_path / name), "--json", *arguments]) == 0
        return tmp_path / name, json.loads(capsys.readouterr().out)

    return run


def read_dat(path):
    """Line by line, as a Fortran program does."""
    lines = iter(path.read_text().splitlines())
    assert next(lines) == "#version 1"
    file = {key: float(next(lines).removeprefix(f"#{key} ")) for key in ("lambda", "eps")}

    def vector(header, kind=float):
        assert next(lines) == header
        return np.array([kind(next(lines)) for _ in range(int(next(lines)))])

    def matrix(header, rows):
        assert next(lines) == header
        numbers = [next(lines).split() for _ in range(rows * len(file["s"]))]
        assert all(
            re.fullmatch(r"-?\d\.\d{16}e[+-]\d\d", x) for line in numbers for x in line
        )
        return np.array([complex(*map(float, line)) for line in numbers]).reshape(-1, rows).T

    file["s"], file["x"] = vector("#singular_values"), vector("# sampling times")
    file["u"] = matrix("# u", len(file["x"])).real
    for kind in "FB":
        file[kind] = vector(f"# sampling frequencies {kind}", np.int32)
        file[f"uhat {kind}"] = matrix(f"# uhat {kind}", len(file[kind]))
    file["y"] = vector("# sampling poles")
    file["v"] = matrix("# v", len(file["y"])).real
    assert not list(lines)
    return file


def test_dat_transforms_a_pole(write):
    path, record = write("x.dat", "--lambda", "1e3", "--eps", "1e-15")
    file = read_dat(path)
    assert (file["lambda"], file["eps"], record["size"], len(file["s"])) == (
        1e3,
        1e-15,
        72,
        72,
    )
    assert file["x"][[0, -1]].tolist() == file["y"][[0, -1]].tolist() == [-1, 1]
    tau, u = BETA * (file["x"] + 1) / 2, np.sqrt(2 / BETA) * file["u"]
    for kind, weight in (("F", 1), ("B", np.tanh(BETA * POLE / 2))):
        g_iw = weight / (1j * np.pi * file[kind] / BETA - POLE)
        g_l = np.linalg.lstsq(np.sqrt(BETA) * file[f"uhat {kind}"], g_iw)[0]
        assert_close(u @ g_l, pole_tau(BETA, tau, POLE)[:, 0], 1e-12)
    kernel = -pole_tau(BETA, tau, file["y"] * 1e3 / BETA)
    assert_close(file["u"] * file["s"] @ file["v"].T, kernel, 1e-12)


def test_dat_has_the_numbers_of_the_file_that_epw_ships(write):
    """Quantum ESPRESSO's EPW/irobjs/ir_nlambda5_ndigit6.dat."""
    path, _ = write("x.dat", "--lambda", "1e5", "--eps", "1e-6")
    assert path.read_text().startswith("#version 1\n#lambda 100000.0\n#eps 1e-06\n")
    file = read_dat(path)
    assert file["u"].shape == (63, 61)
    ours = file["s"][-1], file["x"][1], file["u"][0, 0], file["u"][2, 1], file["v"][-1, -1]
    theirs = (
        8.05987527815e-9,
        -0.999996835851698,
        40.0081893182556,
        -41.5587705528,
        1.21638894775,
    )
    assert_allclose(ours, theirs, rtol=1e-10)
    assert file["y"][1] == pytest.approx(-0.96653709054045, rel=1e-10)
    assert file["uhat B"][-1, -1] == pytest.approx(4.3890151730631e-4, rel=1e-12)


@pytest.mark.parametrize("eps", ["1e-15", "2e-15"])
def test_h5_transforms_a_pole(write, eps):
    path, record = write("x.h5", "--lambda", "1e3", "--eps", eps)
    with h5py.File(path) as file:
        for name, other, zeta in (("fermi", "bose", 1), ("bose", "fermi", 0)):
            group = {key: x[()] for key, x in file[name].items() if key != "metadata"}
            size = file[name]["metadata/ncoeff"][()]
            assert size == record[f"{name}_size"] == len(group["ngrid"])
            assert (size + zeta) % 2 == 1
            nu = (2 * group["ngrid"] + zeta) * np.pi / BETA
            assert_close(group["wgrid"] / BETA, nu, 1e-15)
            g_iw = (1 if zeta else np.tanh(BETA * POLE / 2)) / (1j * nu - POLE)
            g_l = np.sqrt(2) / BETA * group["ulw"] @ g_iw
            for u, x in [
                (group["uxl"], group["xgrid"]),
                (group["uxl_other"], file[other]["xgrid"][()]),
                (np.stack([group["u1l_neg"], group["u1l_pos"]]), np.array([-1, 1])),
            ]:
                assert_close(u @ g_l, pole_tau(BETA, BETA * (x + 1) / 2, POLE)[:, 0], 1e-12)
            back = BETA / np.sqrt(2) * group["uwl"] @ group["ulx"] @ (group["uxl"] @ g_l)
            assert_close(back, g_iw, 1e-13)


def test_h5_is_greens_own(write):
    def contents(path):
        found = {}
        with h5py.File(path) as file:
            file.visititems(found.__setitem__)
            data = {key: x for key, x in found.items() if isinstance(x, h5py.Dataset)}
            layout = {key: (x.shape, x.dtype, x.dtype.metadata) for key, x in data.items()}
            return (dict(file.attrs), layout), {key: x[()] for key, x in data.items()}

    their_layout, theirs = contents(outside_file("data/grids/green_1e4.h5"))
    layout, ours = contents(write("x.h5", "--lambda", "1e4")[0])
    assert layout == their_layout
    for key, value in theirs.items():
        if isinstance(value, bytes) or value.dtype.kind == "i":
            assert np.array_equal(ours[key], value)
        else:
            # Near x = 1 the file breaks the parity of its own functions by 1e-11.
            assert_close(ours[key], value, 2e-11 if re.search("uxl|ulx|pos", key) else 1e-13)


def test_npz(write):
    path, record = write("x.npz", "--wmax", "2.5", "--beta", "4", "--statistics", "B")
    basis = irjax.load(path)
    assert (basis.statistics, basis.beta, basis.wmax, basis.size) == (
        "B",
        4,
        2.5,
        record["size"],
    )


def test_without_a_file_it_prints_a_table(capsys):
    assert main(["basis", "--eps", "1e-8"]) == 0
    assert re.search(r"^size +43$", capsys.readouterr().out, re.M)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--lambda 0", "must be positive"),
        ("--lambda 1e10", "supported range"),
        ("--eps 2", "supported range"),
        ("--wmax 3", "both --beta and --wmax"),
        ("-o x.txt", "which format"),
        ("-o x.dat --beta 3", "only with -o FILE.npz"),
        ("-o no/x.npz", "cannot write no/x.npz"),
        ("-o x.dat --lambda 1e9", "32-bit integers"),
        ("-o x.h5", r"\[hdf5\]"),
    ],
)
def test_bad_input_writes_nothing(capsys, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert main(["basis", *arguments.split()]) == 2
    out, err = capsys.readouterr()
    assert re.search(message, err)
    assert not out
    assert not os.listdir()
