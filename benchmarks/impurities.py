"""`embedding.exact` beside plain NumPy at 8 orbitals, and beside DCore's solver at 10.

python -m venv dcore && dcore/bin/pip install dcore==4.2.0 dcorelib==0.9.7
python benchmarks/impurities.py --dcore dcore/bin/python [--only dcore] [--orbitals 6]

DCore needs NumPy 1, hence an environment of its own, and does not import with dcorelib 1.0.
"""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpy_impurity
from timing import print_table, seconds

import irjax
from irjax import embedding, lattice

BETAS, DCORE_BETA = (10.0, 50.0), 100.0
# DCore's default. It leaves out more states than irjax does, which is to its advantage.
DCORE_THRESHOLD = 1e-6
DCORE_AGREEMENT = 1e-5
# DCore's diagonalisation as a program of its own, in a process that cannot start MPI.
DCORE_PROGRAM = """
import sys, time
sys.modules["mpi4py"] = None
import dcore.impurity_solvers.scipy_sparse_main as solver
start = time.perf_counter()
solver.main()
print(time.perf_counter() - start)
"""


class TooFewStates(Exception):
    """DCore finds that `n_eigen` does not reach its threshold."""


def semicircle_bath(count: int) -> embedding.Bath:
    """As in DMFT, a fit, whose levels crowd near zero so that many states are populated."""
    wn = irjax.MatsubaraSampling(irjax.FiniteTempBasis("F", 20.0, 4.0, 1e-10))
    z = 1j * np.asarray(wn.frequencies) - 0.2
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit of")  # a rough bath is as much work
        return embedding.fit_bath(wn, (z - np.sqrt(z - 2) * np.sqrt(z + 2)) / 2, count)


def one_orbital(orbitals: int) -> embedding.Impurity:
    return semicircle_bath(orbitals - 1).impurity(-1.7, 4.0)


def two_orbitals(orbitals: int) -> embedding.Impurity:
    """A crystal field mixes the two, so G is a full matrix."""
    bath = semicircle_bath(orbitals // 2 - 1)
    h = np.kron(np.asarray(bath.impurity(-4.5, 0.0).h), np.eye(2))
    h[:2, :2] += [[0.15, 0.1], [0.1, -0.15]]
    return embedding.Impurity(h, lattice.kanamori(2, 4.0, j=0.5))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(work()), time.perf_counter() - start


def ours(solve: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the times of the first call and of later ones, unless it is slow."""
    result, first = timed(solve)
    assert result.converged
    repeats = 3 if first < 10 else 1 if first < 30 else 0
    return (
        result,
        first,
        statistics.median([seconds(solve) for _ in range(repeats)] or [first]),
    )


def beside_numpy(orbitals: int) -> None:
    rows = []
    for name, make in (("One orbital", one_orbital), ("Two, Kanamori", two_orbitals)):
        impurity = make(orbitals)
        h, v = np.asarray(impurity.h), np.asarray(impurity.v)
        spectrum, diagonalising = timed(partial(numpy_impurity.diagonalise, h, v))
        for beta in BETAS:
            solve = partial(embedding.exact, impurity, impurity.choose_bases(beta))
            result, first, default = ours(solve)
            in_full, _, full = ours(partial(solve, method="full"))
            nu = np.asarray(result.frequencies)
            g, summing = timed(partial(numpy_impurity.green, spectrum, len(v), beta, nu))
            gap = max(np.abs(x.g_iw - g).max() for x in (result, in_full))
            assert gap < 1e-9, gap
            theirs = diagonalising + summing
            times = f"{theirs:.1f} ({summing:.1f})", f"{default:.2f} ({first:.2f})"
            ratio = f"{theirs / default:.1f}×"
            rows.append([name, f"{beta:g}", *times, ratio, f"{full:.1f}", f"{gap:.0e}"])
    header = [
        "Impurity",
        "β",
        "NumPy: s (of which G)",
        "irjax: s (first call)",
        "Faster by",
        '`method="full"`: s',
        "G differs by",
    ]
    print_table(f"{orbitals} orbitals with the bath, beside plain NumPy", header, rows)


def by_dcore(
    python: str, impurity: embedding.Impurity, count: int, **settings: Any
) -> tuple[Any, float]:
    """G of one orbital at the `count` lowest frequencies, and the time without imports."""
    n, h = impurity.n_orbitals, np.asarray(impurity.h)
    order = [
        0,
        n,
        *range(1, n),
        *range(n + 1, 2 * n),
    ]  # both spins of the orbital come first
    u = np.asarray(impurity.v).item() * np.einsum("ac,bd->abcd", np.eye(2), np.eye(2))
    parameters = {
        "n_sites": n,
        "n_flavors": 2,
        "n_orb": 1,
        "n_bath": n - 1,
        "beta": DCORE_BETA,
        "n_iw": count,
        "file_h0": "h.npy",
        "file_umat": "u.npy",
        "flag_spin_conserve": 1,
        "flag_gf": 1,
        "dim_full_diag": 500,
        "particle_numbers": "auto",
        "weight_threshold": DCORE_THRESHOLD,
        "eigen_solver": "eigsh",
        "gf_solver": "lanczos",
        "check_n_eigen": True,
        "check_orthonormality": True,
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "h.npy", np.kron(np.eye(2), h)[np.ix_(order, order)] + 0j)
        np.save(folder / "u.npy", u + 0j)
        (folder / "input.json").write_text(json.dumps(parameters | settings))
        command = [os.path.abspath(python), "-I", "-c", DCORE_PROGRAM, "input.json"]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if "Increase n_eigen" in run.stdout + run.stderr:
            raise TooFewStates
        if run.returncode:
            raise RuntimeError(f"DCore has failed:\n{run.stdout[-1000:]}\n{run.stderr}")
        return np.load(folder / "gf.npy")[0, 0], float(run.stdout.split()[-1])


def beside_dcore(python: str, orbitals: int) -> None:
    """DCore gets the fewest states and Lanczos steps that do, and pays only for that run.

    It takes consecutive frequencies, so it gets as many as irjax has, and G is compared on
    those that the two share.
    """
    impurity = one_orbital(orbitals)
    solve = partial(embedding.exact, impurity, impurity.choose_bases(DCORE_BETA))
    result, first, default = ours(solve)
    indices = np.rint(np.asarray(result.frequencies) * DCORE_BETA / np.pi).astype(int) // 2
    is_shared, exact = indices < len(indices), np.asarray(result.g_iw)[:, 0, 0]

    states, steps, gap = 2, 20, np.inf
    while not gap < DCORE_AGREEMENT:
        assert states < steps <= 80, f"G still differs by {gap:.0e}."
        try:
            g, theirs = by_dcore(python, impurity, len(indices), n_eigen=states, ncv=steps)
        except TooFewStates:
            states += 1
            continue
        gap = np.abs(g[indices[is_shared]] - exact[is_shared]).max()
        name = f"DCore, `n_eigen={states}`, `ncv={steps}`"
        print(f"{name}: G differs by {gap:.0e}", flush=True)
        steps += 10

    rough, rough_first, quick = ours(partial(solve, tol=DCORE_THRESHOLD))
    rough_gap = np.abs(rough.g_iw - result.g_iw).max()
    rows = [
        ["irjax", f"{default:.1f} ({first:.1f})", f"{theirs / default:.1f}×", ""],
        [
            f"irjax, `tol={DCORE_THRESHOLD:g}`",
            f"{quick:.1f} ({rough_first:.1f})",
            f"{theirs / quick:.1f}×",
            f"{rough_gap:.0e}",
        ],
        [name, f"{theirs:.1f}", "", f"{gap:.0e}"],
    ]
    title = (
        f"{orbitals} orbitals with the bath at β = {DCORE_BETA:g}, beside DCore, on "
        f"{len(indices)} frequencies each ({is_shared.sum()} shared)"
    )
    header = ["Solver", "Seconds (first call)", "Faster by", "G differs from the first by"]
    print_table(title, header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--dcore", metavar="PYTHON", help="that of DCore's environment")
    parser.add_argument("--only", choices=["numpy", "dcore"])
    parser.add_argument("--orbitals", type=int, choices=[4, 6, 8], help="for a quick trial")
    arguments = parser.parse_args()
    if arguments.only != "numpy" and not arguments.dcore:
        parser.error("give --dcore, or --only numpy")
    jax.config.update("jax_enable_x64", True)
    if arguments.only != "dcore":
        beside_numpy(arguments.orbitals or 8)
    if arguments.only != "numpy":
        beside_dcore(arguments.dcore, arguments.orbitals or 10)


if __name__ == "__main__":
    main()
