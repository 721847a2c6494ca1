"""The launches and the arithmetic of one iteration on a GPU, as counted. None is needed.

python benchmarks/launches.py
PYTHONPATH=OTHER_CHECKOUT python benchmarks/launches.py
"""

from typing import Any

import jax
import numpy as np
from lowered import one_iteration
from timing import print_table

import irjax
from irjax import lattice, molecule


def system(n: int, factors: int | None) -> molecule.Hamiltonian:
    """Only its shapes count."""
    v = np.zeros((n,) * 4 if factors is None else (factors, n, n))
    return molecule.Hamiltonian(np.eye(n), v, 10)


def row(label: str, f: Any, *arguments: Any) -> list[str]:
    counts = one_iteration(f, *arguments)
    numbers = (f"{counts[key]:,}" for key in ("trips", "calls", "operations"))
    return [label, *numbers, f"{counts['flops'] / 1e9:.3g}"]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    bases, rows = irjax.FiniteTempBasisSet(1000.0, 262.144), []
    for solver, n, factors in [
        (molecule.gw, 30, 150),
        (molecule.gw, 114, 558),
        (molecule.gf2, 30, None),
        (molecule.gf2, 30, 150),
    ]:
        label = f"{solver.__name__.upper()}, {n} orbitals, {factors or 'no'} factors"
        # So few iterations have no sketches.
        rows.append(
            row(
                label,
                lambda s, b, f=solver: f(s, b, max_iterations=9),
                system(n, factors),
                bases,
            )
        )
    model = lattice.Hubbard.from_hoppings(
        {(1, 0): 1, (0, 1): 1}, (64, 64), 4.0, filling=0.85
    )
    rows.append(row("FLEX, 64 × 64", lattice.flex, model, model.choose_bases(20.0)))
    header = ["Iteration", "Loop trips", "Products and solves", "All operations", "GFLOP"]
    print_table(
        f"Lowered for CUDA, with {bases.basis_f.size} times for molecules", header, rows
    )


if __name__ == "__main__":
    main()
