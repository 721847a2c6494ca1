"""Silicon for the benchmarks. Its integrals take minutes, so they are kept in a folder.

That folder is the environment's IRJAX_SILICON, or else one among the temporary files.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.pbc import gto, scf

import irjax
from irjax import crystal

SIDE = 5.431  # Å
FOLDER = Path(os.environ.get("IRJAX_SILICON", Path(tempfile.gettempdir()) / "irjax-silicon"))


def cell_of(basis: str, precision: float) -> Any:
    return gto.M(
        atom=[("Si", (0, 0, 0)), ("Si", (SIDE / 4,) * 3)],
        a=SIDE / 2 * (1 - np.eye(3)),
        basis=f"gth-{basis}",
        pseudo="gth-pade",
        precision=precision,
        verbose=0,
    )


def path_of(basis: str, mesh: int) -> Path:
    """In gth-szv or gth-dzvp, on mesh³ points."""
    path = FOLDER / f"{basis}{mesh}.npz"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        cell = cell_of(basis, 1e-12 if (basis, mesh) == ("szv", 2) else 1e-8)
        mean_field = scf.KRHF(cell, cell.make_kpts([mesh] * 3)).density_fit("def2-svp-ri")
        mean_field.with_df.build(j_only=False)
        crystal.from_pyscf(mean_field.run(conv_tol=1e-10), file=path)
    return path


def silicon(basis: str, mesh: int) -> Any:
    return irjax.load(path_of(basis, mesh))
