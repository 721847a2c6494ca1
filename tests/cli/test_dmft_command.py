import json

import numpy as np
import pytest

from irjax import embedding, lattice
from irjax.cli.main import main
from tests.support.magnets import tb_text
from tests.support.orbitals import write_hr

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(capsys, command):
    assert main([*command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_example_and_what_follows_from_its_file(capsys, tmp_path):
    record = run(capsys, "dmft -o a.npz --plot a.png")
    assert record["converged"]
    assert record["double_occupancy"] == pytest.approx(0.065725, abs=3e-6)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert run(capsys, "dmft --start a.npz")["iterations"] <= 2
    spectrum = run(capsys, "spectrum a.npz --omega -10 10 401")["spectrum"]
    assert 0.05 * sum(spectrum) == pytest.approx(1, abs=0.01)


def test_a_wannier_file(capsys, tmp_path):
    elements = {(0,): np.array([[0, 0.2], [0.2, 0.5]])}
    write_hr(
        tmp_path / "a_hr.dat", elements | dict.fromkeys([(1,), (-1,)], -0.4 * np.eye(2))
    )
    flags = "--u 2 --j 0.3 --mu 1.5 --mesh 8 --temperature 1 --bath 1 --double-counting 0.5"
    record = run(capsys, f"dmft --wannier a_hr.dat --sites 1-2 {flags} --plot a.svg")
    v = lattice.kanamori(2, 2.0, j=0.3)
    model = lattice.MultiOrbital.from_wannier90("a_hr.dat", [8], v, 2.0, sites=[[0, 1]])
    expected = embedding.dmft(model, model.choose_bases(1.0), bath=1)
    assert record["double_occupancy"] == pytest.approx(expected.double_occupancy.tolist())


def test_a_checkpoint_of_the_metal_does_not_override_the_start(capsys):
    line = "dmft --solver ipt --checkpoint run.chk"
    run(capsys, line)
    assert main(f"{line} --start insulator".split()) == 2
    assert "leave --start out" in capsys.readouterr().err


def test_a_small_bath_shows_in_the_json(capsys):
    record = run(capsys, "dmft --bath 1")
    assert record["bath_effect"] > 0.1
    assert "Raise --bath" in record["warnings"][0]


def test_one_number_is_the_mesh_of_every_axis(capsys, tmp_path):
    steps = [tuple(sign * r) for r in np.eye(3, dtype=int) for sign in (1, -1)]
    write_hr(tmp_path / "a_hr.dat", dict.fromkeys(steps, -0.5 * np.eye(1)))
    record = run(capsys, "dmft --wannier a_hr.dat --u 4 --filling 1 --mesh 12 --tol 1e-4")
    assert [*record["z"], record["energy"]] == pytest.approx([0.358, -0.270], abs=1e-3)


def test_each_atom_of_a_honeycomb_is_an_impurity(capsys, tmp_path):
    cell, bond = np.array([[2.46, 0, 0], [1.23, 2.130422, 0], [0, 0, 15]]), -np.eye(2, k=-1)
    vectors = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0)]
    h = np.array([bond + bond.T, bond, bond, bond.T, bond.T])
    centres = np.array([[0, 0, 0], [1 / 3, 1 / 3, 0]]) @ cell
    (tmp_path / "a_tb.dat").write_text(tb_text(cell, vectors, h, centres, [1] * 5))
    record = run(capsys, "dmft --wannier a_tb.dat --u 4 --filling 2 --mesh 12 12 --tol 1e-4")
    assert record["double_occupancy"] == pytest.approx([0.165] * 2, abs=1e-3)
    assert record["energy"] == pytest.approx(-1.482, abs=1e-3)


def test_the_table_and_a_run_that_is_cut_short(capsys):
    assert main(["dmft", "--bath", "1", "--max-iterations", "2"]) == 1
    printed = capsys.readouterr()
    assert printed.out.startswith("DMFT NOT CONVERGED after 2")
    assert "Raise --bath" in printed.err


@pytest.mark.long
@pytest.mark.parametrize("solver", ["exact", "ipt"])
def test_single_precision(capsys, solver):
    found = (
        run(capsys, f"dmft --solver {solver} --precision {x}") for x in ("single", "double")
    )
    assert next(found)["double_occupancy"] == pytest.approx(
        next(found)["double_occupancy"], abs=2e-4
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bath 12", "dimension 67,108,864"),
        ("--bath 1000000000", "Lower --bath"),
        ("--solver ipt --u 10 --filling 0.8", "Leave --solver out"),
        ("--bath 3 --solver ipt", "--bath is"),
        ("--mesh 4 4", "--mesh needs --wannier"),
        ("--start insulating", "not metal, insulator or a file"),
        ("--filling 2", "between 0 and 2"),
        ("--temperature 0", "--temperature must be positive"),
    ],
)
def test_bad_input(capsys, flags, message):
    assert main(["dmft", *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", ["dmft --solver ipt --u 2", "hubbard --mesh 4 4 --u 1"])
def test_beta_stands_for_the_temperature(capsys, command):
    assert run(capsys, f"{command} --beta 2") == run(capsys, f"{command} --temperature 0.5")
    assert main(f"{command} --beta 2 --temperature 0.5".split()) == 2
    assert "not both" in capsys.readouterr().err


def test_an_unknown_flag_shows_the_flags_of_its_command(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["dmft", "--baths", "3"])
    assert "--bath N" in capsys.readouterr().err


def test_the_bands_follow_a_path_and_flags_fit_their_solver(capsys, tmp_path):
    steps = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    write_hr(tmp_path / "a_hr.dat", dict.fromkeys(steps, -0.5 * np.eye(1)))
    line = "dmft --wannier a_hr.dat --u 2 --filling 0.8 --mesh 8 --beta 5 --bath 3"
    record = run(capsys, f"{line} --plot a.svg --path 0,0 1/2,0 1/2,1/2")
    assert "(0.5, 0.5, 0)" in (tmp_path / "a.svg").read_text()
    assert abs(record["mass"][0] * record["z"][0] - 1) < 0.2
    assert record["free_energy"] < record["energy"]
    for flags, message in [
        ("--path 0,0 1/2,0", "--path is for the --plot"),
        ("--plot a.svg --path 0,0,0 0,0,1/2", "--path must be 0 along"),
        ("--seed 1", "--seed is for --solver cthyb"),
    ]:
        assert main(f"{line} {flags}".split()) == 2
        assert message in capsys.readouterr().err


def test_the_susceptibility(capsys, tmp_path):
    write_hr(tmp_path / "a_hr.dat", dict.fromkeys([(1,), (-1,)], -np.eye(1)))
    flags = "--wannier a_hr.dat --u 3 --filling 0.75 --mesh 8 --temperature 0.5 --bath 2"
    record = run(capsys, f"dmft {flags} --susceptibility --plot a.png")["susceptibility"]
    model = lattice.Hubbard.from_hoppings({(1,): 1.0}, (8,), 3.0, filling=0.75)
    result = embedding.dmft(model, model.choose_bases(2.0), bath=2)
    for channel, found in record.items():
        chi = np.asarray(embedding.susceptibility(result, channel))
        assert found["on_mesh"] == pytest.approx(chi, rel=2e-3)
        assert found["wave_vector"] == [chi[:5].argmax() / 8]
    assert (tmp_path / "a.png").exists()


def test_an_unstable_channel_has_no_susceptibility(capsys):
    record = run(capsys, "dmft --bath 3 --susceptibility")["susceptibility"]
    assert not record["spin"]["stable"]
    assert record["spin"]["uniform"] is None
    assert record["charge"]["uniform"] > 0
    for flags, remedy in ("--bath 7", "--bath 6"), ("--solver ipt", "--solver exact"):
        assert main(f"dmft --susceptibility {flags}".split()) == 2
        assert remedy in capsys.readouterr().err
