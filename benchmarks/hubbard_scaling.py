"""Time and memory of FLEX against the number of k-points, at T = 0.01.

python benchmarks/hubbard_scaling.py

Each mesh runs in a process of its own, whose peak resident size includes JAX.
"""

import json
import math
import subprocess
import sys
from functools import partial

import jax
import numpy as np
from timing import peak_gigabytes, print_table, seconds

from irjax import lattice

HEADER = [
    "Mesh",
    "Iterations",
    "Solve (s)",
    "Iteration (ms)",
    "Over N log₂ N (ns)",
    "Over a NumPy FFT of G",
    "λ_d",
    "Peak (GB)",
]


def run(side: int) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    hoppings = {(1, 0): 1.0, (0, 1): 1.0}
    model = lattice.Hubbard.from_hoppings(hoppings, (side, side), u=4.0, filling=0.85)
    bases = model.choose_bases(100.0)
    result = lattice.flex(model, bases)
    gap = lattice.linearised_gap(result, "d")
    assert gap.converged
    peak = peak_gigabytes()

    time = min(seconds(partial(lattice.flex, model, bases)) for _ in range(2))
    step, points = time / int(result.iterations), side**2
    g = np.ones((bases.basis_f.size, side, side))
    fft = min(seconds(partial(np.fft.rfft2, g)) for _ in range(5))
    return [
        f"{side} × {side}",
        str(result.iterations),
        f"{time:.1f}",
        f"{1e3 * step:.0f}",
        f"{1e9 * step / (points * math.log2(points)):.0f}",
        f"{step / fft:.1f}",
        f"{gap.eigenvalue:.6f}",
        f"{peak:.2f}",
    ]


def in_own_process(side: int) -> list[str]:
    command = [sys.executable, __file__, str(side)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(run(int(sys.argv[1]))))
    else:
        rows = [in_own_process(side) for side in (32, 64, 128, 256)]
        print_table("FLEX: U = 4, filling 0.85, T = 0.01", HEADER, rows)
