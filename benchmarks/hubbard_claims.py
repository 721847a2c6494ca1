"""How often the lattice solvers converge, and how accurate the default window is.

python benchmarks/hubbard_claims.py
"""

import itertools
import warnings

import jax
import numpy as np
from timing import print_table

import irjax
from irjax import lattice


def square(side: int, u: float, t_prime: float, filling: float) -> lattice.Hubbard:
    hoppings = {(1, 0): 1.0, (0, 1): 1.0, (1, 1): t_prime, (1, -1): t_prime}
    return lattice.Hubbard.from_hoppings(hoppings, (side, side), u, filling=filling)


def convergence() -> None:
    bases, rows = irjax.FiniteTempBasisSet(1.0, 2.0**14, 1e-13), []
    cases = list(
        itertools.product([1, 4, 8, -3], [0, -0.3], [0.1, 0.5, 0.85, 1], [10, 50, 200])
    )
    for solver in (lattice.gf2, lattice.gw, lattice.flex):
        with warnings.catch_warnings(action="ignore"):
            results = [
                solver(square(16, *model), bases.rescale(beta)) for *model, beta in cases
            ]
        failed = [case for case, r in zip(cases, results, strict=True) if not r.converged]
        median = np.median([r.iterations for r in results])
        count = f"{len(cases) - len(failed)} of {len(cases)}"
        rows.append([solver.__name__, count, f"{median:.0f}", ", ".join(map(str, failed))])
    header = ["Method", "Converged", "Median iterations", "Failures (U, t′, filling, β)"]
    print_table("Defaults on 16 × 16", header, rows)


def window() -> None:
    rows = []
    for solver in (lattice.gf2, lattice.gw, lattice.flex):
        row = [solver.__name__]
        for u in (1.0, 4.0, 8.0):
            model, beta = square(8, u, 0.0, 0.85), 127 / (8.02 + u)  # nothing to round up
            chosen = model.choose_bases(beta)
            wide = irjax.FiniteTempBasisSet(beta, 8 * chosen.wmax)
            ours, exact = (solver(model, b, tol=1e-13).sigma_iw[0] for b in (chosen, wide))
            row.append(f"{np.abs(ours - exact).max():.0e}")
        rows.append(row)
    header = ["Method", "U = 1", "U = 4", "U = 8"]
    print_table("Change of Σ(k, iπT) in a window eight times as wide", header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    window()
    convergence()
