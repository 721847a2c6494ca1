"""A whole sparse-ir script with `irjax.compat` and with sparse-ir, start-up included.

pip install ".[bench]" && python benchmarks/scripts.py
"""

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import sparse_ir
from timing import print_table, race

from irjax import compat

SCRIPT = Path(__file__).with_name("tutorial_script.py")
LIBRARIES = "sparse_ir", "irjax.compat"
ROUNDS = 3


def as_process(library: str, lambda_: float, eps: float) -> tuple[float, Any]:
    start = time.perf_counter()
    out = subprocess.check_output([sys.executable, SCRIPT, library, str(lambda_), str(eps)])
    return time.perf_counter() - start, np.array([*json.loads(out).values()])


def whole_script(lambda_: float, eps: float) -> list[str]:
    theirs, expected = as_process(LIBRARIES[0], lambda_, eps)  # once, since it is slow
    runs = [as_process(LIBRARIES[1], lambda_, eps) for _ in range(ROUNDS)]
    ours = statistics.median(run[0] for run in runs)
    difference = np.abs(runs[0][1] / expected - 1).max()
    times = [f"{theirs:.1f} s", f"{ours:.1f} s", f"{theirs / ours:.1f}×"]
    return [f"{lambda_:.0e}", f"{eps:.0e}", *times, f"{difference:.0e}"]


def calls_on_one_vector(library: Any, lambda_: float) -> dict[str, Any]:
    basis = library.FiniteTempBasis("F", lambda_ / 10, 10.0, 1e-15)
    tau, wn = library.TauSampling(basis), library.MatsubaraSampling(basis)
    g_l = np.ones(basis.size, complex)
    g_tau, g_iw = tau.evaluate(g_l), wn.evaluate(g_l)
    return {
        "τ `evaluate`": lambda: tau.evaluate(g_l),
        "τ `fit`": lambda: tau.fit(g_tau),
        "iν `evaluate`": lambda: wn.evaluate(g_l),
        "iν `fit`": lambda: wn.fit(g_iw),
        "`u` at one time": lambda: basis.u(1.0),
        "`uhat` at one frequency": lambda: basis.uhat(1),
    }


def main() -> None:
    rows = [whole_script(x, eps) for x in (1e3, 1e5) for eps in (1e-6, 1e-10, 1e-15)]
    header = ["Λ", "`eps`", *LIBRARIES, "Faster by", "Largest relative difference"]
    print_table("The script as a process", header, rows)
    theirs, ours = (calls_on_one_vector(x, 1e5) for x in (sparse_ir, compat))
    rows = [
        [name, *(f"{1e6 * t:.0f} µs" for t in race([theirs[name], ours[name]], 3))]
        for name in ours
    ]
    print_table("One complex vector at Λ = 1e5", ["Call", *LIBRARIES], rows)


if __name__ == "__main__":
    main()
