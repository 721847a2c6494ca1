"""Second order and FLEX on 64 × 64, beside NumPy and sparse-ir, and their gradients.

python benchmarks/hubbard.py
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sparse_ir_lattice as peer
from timing import print_table, race, seconds

import irjax
from irjax import lattice

SQUARE = {(1, 0): 1.0, (0, 1): 1.0}
EPS, TOL = 1e-15, 1e-10
# The fastest of 0.1, 0.15, ..., 0.45 for this case. The sparse-ir tutorial has 0.2.
BEST_MIXING = 0.35


def compare(title: str, work: dict[str, Callable[[], Any]], rounds: int) -> None:
    """The first entry is irjax's plain call."""
    first = [seconds(f) for f in work.values()]
    times = race(list(work.values()), rounds)
    rows = [
        [name, f"{1e3 * time:.1f}", f"{time / times[0]:.2f}", f"{start:.1f}"]
        for name, time, start in zip(work, times, first, strict=True)
    ]
    print_table(title, ["Program", "Time (ms)", "Relative", "First call (s)"], rows)


def second_order() -> None:
    model = lattice.Hubbard.from_hoppings(SQUARE, (64, 64), u=2.0, mu=0.0)
    bases, samplings = irjax.FiniteTempBasisSet(1e3, 1e2, EPS), peer.Samplings(1e3, 1e2, EPS)
    listing = partial(peer.second_order, np.asarray(model.dispersion), 2.0, samplings)

    def loss(model: Any, bases: Any) -> jax.Array:
        sigma = lattice.second_order(model, bases)
        return jnp.sum(sigma.real**2 + sigma.imag**2)

    work = {
        "irjax": partial(lattice.second_order, model, bases),
        "irjax under jit": partial(jax.jit(lattice.second_order), model, bases),
        "Gradient of ‖Σ‖² in the model": partial(jax.jit(jax.grad(loss)), model, bases),
        "sparse-ir": listing,
    }
    compare("Second order: U = 2, β = 1000", work, rounds=9)
    difference = np.abs(work["irjax"]() - listing()[len(samplings.iw) // 2 :]).max()
    print(f"\nThe two differ by {difference:.1e}.")


def flex() -> None:
    model = lattice.Hubbard.from_hoppings(SQUARE, (64, 64), u=4.0, filling=0.85)
    bases = irjax.FiniteTempBasisSet(20.0, 40.0, EPS)
    full, half = (peer.Samplings(20.0, 40.0, EPS, half) for half in (False, True))
    loop = partial(peer.flex, np.asarray(model.dispersion), 4.0, 0.85, tol=TOL)
    solve = partial(lattice.flex, tol=TOL)

    def lambda_d(model: Any, bases: Any) -> jax.Array:
        return lattice.linearised_gap(solve(model, bases), "d").eigenvalue

    work = {
        "irjax": partial(solve, model, bases),
        "irjax under jit": partial(jax.jit(solve), model, bases),
        "With λ_d": partial(jax.jit(lambda_d), model, bases),
        "Gradient of λ_d in the model": partial(jax.jit(jax.grad(lambda_d)), model, bases),
        "sparse-ir, best mixing": partial(loop, full, BEST_MIXING),
        "The same on the half axis, with real FFTs": partial(loop, half, BEST_MIXING),
    }
    compare("FLEX: U = 4, filling 0.85, T = 0.05", work, rounds=3)
    print("\nirjax:", solve(model, bases))
    print("sparse-ir (μ, Stoner factor, iterations):", loop(full, BEST_MIXING))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    second_order()
    flex()
