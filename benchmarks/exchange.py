"""`irjax exchange` against TB2J, each as a whole process, on Linux.

python benchmarks/exchange.py FOLDER [--tb2j PATH/wann2J.py] [--tb2j-processes 1 2]

FOLDER holds SrMnO3/ and bccFe/, with the Wannier90 files of mailhexu/TB2J_examples.
"""

import argparse
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from timing import print_table

# Folder, seed, Fermi energy in eV, and magnetic element.
SRMNO3, IRON = ("SrMnO3", "SrMnO3", "10.67", "Mn"), ("bccFe", "Fe", "12.6256", "Fe")
Material = tuple[str, str, str, str]


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float  # the peak of resident memory
    j: float  # in meV, at R = (0, 0, 1)

    def cells(self) -> list[str]:
        return [f"{x:.{digits}f}" for x, digits in zip(self, (1, 1, 2, 4), strict=True)]


def measured(command: list[str], cwd: str | None = None) -> tuple[float, float, float, str]:
    """The first three fields of a Run, and the output."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=out, stderr=err, cwd=cwd)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, status
        out.seek(0)
        err.seek(0)
        if status:
            sys.exit(f"{' '.join(command)} failed:\n{err.read()[-2000:]}")
        return (
            seconds,
            usage.ru_utime + usage.ru_stime,
            usage.ru_maxrss * 1024 / 1e9,
            out.read(),
        )


def irjax(root: Path, material: Material, side: int, kelvin: int, repeats: int) -> Run:
    folder, seed, fermi, element = material
    files = [str(root / folder / f"{seed}_{spin}_hr.dat") for spin in ("up", "down")]
    options = f"--fermi {fermi} --mesh {side} {side} {side} --temperature {kelvin}"
    command = [
        sys.executable,
        "-m",
        "irjax",
        "exchange",
        "--no-cache",
        *files,
        *options.split(),
    ]
    runs = [measured([*command, "--elements", element, "--json"]) for _ in range(repeats)]
    seconds, cpu_seconds, gigabytes, outputs = zip(*runs, strict=True)
    j = next(p["J"] for p in json.loads(outputs[0])["pairs"] if p["R"] == [0, 0, 1])
    return Run(statistics.median(seconds), statistics.median(cpu_seconds), max(gigabytes), j)


def tb2j(program: str, root: Path, side: int, processes: int) -> Run:
    """With its defaults, which include 600 K."""
    folder, seed, fermi, element = SRMNO3
    options = (
        f"--posfile {seed}_up.win --prefix_up {seed}_up --prefix_down {seed}_down --efermi "
        f"{fermi} --kmesh {side} {side} {side} --elements {element} --np {processes}"
    )
    with tempfile.TemporaryDirectory() as scratch:
        for path in (root / folder).iterdir():
            shutil.copyfile(path, Path(scratch, path.name))
        *costs, _ = measured([program, *options.split()], scratch)
        output = Path(scratch, "TB2J_results", "exchange.out").read_text()
    return Run(*costs, float(re.findall(r"\( +0, +0, +1\) +(\S+)", output)[0]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tb2j", default=shutil.which("wann2J.py"))
    parser.add_argument("--tb2j-processes", type=int, nargs="*", default=[1])
    parser.add_argument("--side", type=int, default=11, help="of the mesh of SrMnO3")
    parser.add_argument("--iron-side", type=int, default=31)
    arguments = parser.parse_args()
    root, side = arguments.folder, arguments.side
    header = ["Time (s)", "CPU time (s)", "Memory (GB)", "J at (0, 0, 1) (meV)"]

    rows, ours = [], {}
    for material, n, repeats in ((SRMNO3, side, 3), (IRON, arguments.iron_side, 1)):
        for kelvin in (600, 6):
            run = ours[material, kelvin] = irjax(root, material, n, kelvin, repeats)
            ratio = f"{run.seconds / ours[material, 600].seconds:.2f}"
            rows.append([f"{material[1]}, {n}³", f"{kelvin} K", *run.cells(), ratio])
    print_table("irjax", ["Model", "T", *header, "Time over that at 600 K"], rows)

    if arguments.tb2j is None:
        print("\nTB2J is left out: install TB2J==0.9.22, and give its wann2J.py as --tb2j.")
        return
    rows = []
    for processes in arguments.tb2j_processes:
        run = tb2j(os.path.abspath(arguments.tb2j), root, side, processes)
        ratio = f"{run.seconds / ours[SRMNO3, 600].seconds:.0f}"
        rows.append([str(processes), *run.cells(), ratio])
    print_table(f"TB2J on SrMnO3, {side}³", ["--np", *header, "Time over irjax's"], rows)


if __name__ == "__main__":
    main()
