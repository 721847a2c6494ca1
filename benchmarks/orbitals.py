"""Multi-orbital FLEX: SrVO3 beside plain NumPy, and the memory of five orbitals.

python benchmarks/orbitals.py SrVO3_hr.dat
"""

import dataclasses
import statistics
import subprocess
import sys
import time
from functools import partial
from typing import Any

import jax
import numpy as np
import numpy_orbitals
from timing import peak_gigabytes, print_table, seconds

from irjax import lattice


def speed(path: str) -> None:
    v = lattice.kanamori(3, 2.0, j=0.3)
    model = lattice.MultiOrbital.from_wannier90(path, (12, 12, 12), v, filling=1.0)
    bases, rows = model.choose_bases(20.0), []
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    turned = dataclasses.replace(model, h=turn @ np.asarray(model.h) @ turn.T)
    cases = {"As in the file": model, "Rotated, which hides the point group": turned}
    firsts = [seconds(partial(lattice.flex, x, bases)) for x in cases.values()]
    start = time.perf_counter()
    mu, _, iterations = numpy_orbitals.flex(np.asarray(model.h), np.asarray(v), 1.0, bases)
    theirs = time.perf_counter() - start
    for (name, x), first in zip(cases.items(), firsts, strict=True):
        solve = partial(lattice.flex, x, bases)
        result, ours = solve(), statistics.median(seconds(solve) for _ in range(3))
        assert abs(result.mu - mu) < 1e-8
        times = f"{theirs:.1f} ({iterations})", f"{ours:.2f} ({result.iterations})"
        rows.append([name, *times, f"{theirs / ours:.1f}×", f"{first:.0f}"])
    header = ["Orbitals", "NumPy: s (iterations)", "irjax", "Faster by", "First call (s)"]
    print_table("FLEX for SrVO3 on 12³ at β = 20, to convergence", header, rows)


def five_orbitals() -> Any:
    """Seeded real hoppings without any point group, scaled to the bandwidth 4."""
    rng = np.random.default_rng(0)
    hoppings = {r: 0.25 * rng.normal(size=(5, 5)) for r in ((1, 0), (0, 1), (1, 1), (1, -1))}
    hoppings |= {r: hoppings[r] + np.eye(5) for r in ((1, 0), (0, 1))}
    v = lattice.kanamori(5, 1.0, j=0.125)
    model = lattice.MultiOrbital.from_hoppings(hoppings, (32, 32), v, filling=6.0)
    return dataclasses.replace(model, h=4 * model.h / np.ptp(np.linalg.eigvalsh(model.h)))


def memory() -> None:
    model, start = five_orbitals(), time.perf_counter()
    bases = model.choose_bases(500 / 4)
    result = lattice.flex(model, bases)
    rows = [_row("FLEX", result, start)]
    start = time.perf_counter()
    rows.append(_row("And then its gap", lattice.linearised_gap(result, tol=1e-6), start))
    title = (
        f"Five orbitals on 32 × 32 at βW = 500, with {bases.basis_f.size} basis functions"
    )
    print_table(title, ["Step", "Seconds (iterations)", "Peak memory (GB)"], rows)


def _row(name: str, result: Any, start: float) -> list[str]:
    assert result.converged
    peak = peak_gigabytes()
    return [name, f"{time.perf_counter() - start:.0f} ({result.iterations})", f"{peak:.1f}"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1] == "memory":
        memory()
    else:
        subprocess.run([sys.executable, __file__, "memory"], check=True)
        speed(sys.argv[1])
