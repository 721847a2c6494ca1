"""The paper's comparison: a k-dependent gap equation, in IR and on uniform frequencies.

python benchmarks/eliashberg.py Nb.a2F 15

The arguments are an α²F file and its column.
"""

import sys
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from timing import print_table, race, seconds
from uniform_eliashberg import KELVIN, Uniform

import irjax
from irjax import eliashberg

SIDE, TEMPERATURE, COUNT, TOL = 64, 10.0, 4096, 1e-10
HOPPING, FERMI_ENERGY, DOS = 1250.0, -1000.0, 1.2e-4  # meV, meV and 1/meV


def square_lattice(spectrum: eliashberg.Spectrum, side: int = SIDE) -> eliashberg.Periodic:
    """A band of 10 eV. Phonons and repulsion both prefer forward scattering."""
    cosine = np.cos(2 * np.pi * np.arange(side) / side)
    gamma = (cosine[:, None] + cosine) / 2
    energies = -4 * HOPPING * gamma - FERMI_ENERGY
    kernel, coulomb = -(1 + gamma / 2) / DOS, 0.4 / (1.5 - gamma) / DOS
    return eliashberg.Periodic(energies, kernel, spectrum, coulomb=coulomb)


def with_ir(model: Any, bases: Any) -> tuple[Any, Any]:
    state = eliashberg.normal_state(model, bases, tol=TOL)
    return state, eliashberg.linearised_gap(state, tol=TOL)


def on_uniform_grid(model: Any, count: int, found: dict[str, Any]) -> None:
    spectrum = np.asarray(model.spectrum.frequencies), np.asarray(model.spectrum.alpha2f)
    energies, kernel, coulomb = map(
        np.asarray, (model.energies, model.kernel, model.coulomb)
    )
    peer = Uniform(energies, kernel, spectrum, coulomb, TEMPERATURE, count)
    x, iterations = peer.normal_state(TOL, float(model.spectrum.omega_log))
    found["eigenvalue"] = peer.eigenvalue(x, TOL)
    found["iterations"] = f"{iterations} + {peer.applications}"
    found["bytes"] = 3 * x[0].nbytes


def convergence(model: Any) -> None:
    beta, rows = 1 / (KELVIN * TEMPERATURE), []
    exact = with_ir(model, irjax.FiniteTempBasisSet(beta, 1e6 / beta))[1].eigenvalue
    for lambda_ in (1e2, 1e3, 3e3, 1e4, 1e5):
        bases = irjax.FiniteTempBasisSet(beta, lambda_ / beta)
        with warnings.catch_warnings(action="ignore"):
            state, gap = with_ir(model, bases)
        name = f"Λ = {lambda_:.0e}" + (
            "" if gap.converged else ", reported as not converged"
        )
        rows.append([name, str(len(state.frequencies)), f"{gap.eigenvalue - exact:.1e}"])
    for count in (64, 256, 1024, COUNT):
        on_uniform_grid(model, count, found := {})
        rows.append(["Uniform", str(count // 2), f"{found['eigenvalue'] - exact:.1e}"])
    header = ["Grid", "Positive frequencies", "Error"]
    print_table(f"The eigenvalue is {exact:.12f} at Λ = 1e6", header, rows)


def speed(model: Any) -> None:
    bases, found = model.choose_bases(temperature=TEMPERATURE), {}
    ours, theirs = (
        partial(with_ir, model, bases),
        partial(on_uniform_grid, model, COUNT, found),
    )
    jax.clear_caches()
    first = seconds(ours)
    turns = [(race([ours], 3)[0], seconds(theirs)) for _ in range(3)]
    (time, peer_time), (state, gap) = np.median(turns, axis=0), ours()
    assert gap.converged
    size = state.z_iw.nbytes + state.shift_iw.nbytes + gap.gap_iw.nbytes
    rows = [
        ["Uniform", found["iterations"], f"{peer_time:.3f}", f"{found['bytes'] / 1e6:.1f}"],
        [
            f"IR, Λ = {bases.lambda_:.0f}",
            f"{state.iterations} + {gap.iterations}",
            f"{time:.3f}, {peer_time / time:.0f}× faster; first call {first:.1f}",
            f"{size / 1e6:.1f}, {found['bytes'] / size:.0f}× smaller",
        ],
    ]
    header = ["Grid", "Iterations", "Time (s)", "Z, χ and Δ (MB)"]
    print_table("The normal state and the eigenvalue", header, rows)


def cooling(model: Any) -> None:
    temperatures = 10.0, 1.0, 0.1
    sets = [model.choose_bases(temperature=t) for t in temperatures]
    normal = [partial(eliashberg.normal_state, model, bases) for bases in sets]
    states = [solve() for solve in normal]
    linearised = [partial(eliashberg.linearised_gap, state) for state in states]
    gaps = [solve() for solve in linearised]
    assert all(gap.converged for gap in gaps)
    iterations = [int(outcome.iterations) for outcome in states + gaps]
    steps = (1e3 * np.array(race(normal + linearised)) / iterations).reshape(2, -1).T
    rows = [
        [f"{t:g}", str(len(state.frequencies))]
        + [f"{x:.2f} ({x / first:.2f})" for x, first in zip(step, steps[0], strict=True)]
        for t, state, step in zip(temperatures, states, steps, strict=True)
    ]
    header = ["T (K)", "Positive frequencies", "Normal state (ms)", "Gap equation (ms)"]
    print_table("Time per iteration, and its ratio to that at 10 K", header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    problem = square_lattice(eliashberg.read_alpha2f(sys.argv[1], int(sys.argv[2])))
    for part in (cooling, speed, convergence):
        part(problem)
