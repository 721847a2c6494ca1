"""Compile, solve and gradient times of GF2 and GW.

python benchmarks/molecule.py [FCIDUMP]
"""

import sys
from functools import partial
from typing import Any

import jax
from timing import print_table, race, seconds

from irjax import molecule
from irjax.cli.molecule import EXAMPLE


def row(solver: Any, system: molecule.Hamiltonian) -> list[str]:
    bases = system.choose_bases(1000.0)

    def energy(system: molecule.Hamiltonian, bases: Any) -> jax.Array:
        return solver(system, bases).energy

    calls = [partial(jax.jit(f), system, bases) for f in (energy, jax.grad(energy))]
    first = [f"{seconds(call):.1f}" for call in calls]
    solve, gradient = race(calls, rounds=3)
    return [solver.__name__, first[0], f"{solve:.3f}", first[1], f"{gradient / solve:.1f}×"]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    system = molecule.read_fcidump(sys.argv[1] if sys.argv[1:] else EXAMPLE)
    print_table(
        f"{system.n_orbitals} orbitals at β = 1000",
        ["Solver", "First solve (s)", "Later (s)", "First gradient (s)", "Gradient / solve"],
        [row(solver, system) for solver in (molecule.gf2, molecule.gw)],
    )


if __name__ == "__main__":
    main()
