"""Time and memory of the FCIDUMP reader beside PySCF's, and how the others grow.

pip install ".[bench]" && python benchmarks/readers.py
"""

import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.tools import fcidump as peer
from timing import print_table, seconds

from irjax.formats import alpha2f, fcidump, wannier_hr


def write_fcidump(path: Path, orbitals: int) -> None:
    factors = np.random.default_rng(0).normal(size=(8, orbitals, orbitals)) / 4
    factors += factors.mT
    v = np.tensordot(factors, factors, (0, 0))
    peer.from_integrals(str(path), factors[0], v, orbitals, 10, 1.0)


def write_hr(path: Path, orbitals: int) -> None:
    indices = np.indices((5, 5, 5, orbitals, orbitals)).reshape(5, -1).T + np.array(
        [-2, -2, -2, 1, 1]
    )
    rows = np.column_stack([indices, np.ones(len(indices)), np.zeros(len(indices))])
    header = f"title\n{orbitals}\n125\n" + "1 " * 125
    np.savetxt(path, rows, "%5d" * 5 + "%12.6f" * 2, header=header, comments="")


def write_alpha2f(path: Path, rows: int) -> None:
    omega = np.linspace(0, 30, rows)
    table = np.column_stack([omega, np.sin(omega * np.pi / 30) ** 2])
    np.savetxt(path, table, header="omega (meV) a2F")


def cost(work: Callable[[], Any]) -> tuple[float, float]:
    """Seconds, and the most MB held."""
    time = min(seconds(work) for _ in range(3))
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return time, peak


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "file"
        for name, write, read, sizes in (
            ("FCIDUMP", write_fcidump, fcidump.read, (36, 51)),
            ("`_hr.dat`", write_hr, wannier_hr.read, (36, 72)),
            ("α²F", write_alpha2f, alpha2f.read, (25_000, 100_000)),
        ):
            for size in sizes:
                write(path, size)
                time, peak = cost(partial(read, path))
                ratio = ""
                if name == "FCIDUMP":
                    theirs = cost(partial(peer.read, str(path), verbose=False))[0]
                    ratio = f"{theirs / time:.1f}×"
                megabytes = f"{path.stat().st_size / 1e6:.1f}"
                rows.append([name, megabytes, f"{time:.2f}", f"{peak:.0f}", ratio])
    print_table("Readers", ["File", "MB", "Seconds", "Peak MB", "Faster than PySCF"], rows)


if __name__ == "__main__":
    main()
