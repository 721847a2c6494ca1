"""Tc of real materials, the peak of δTc/δα²F, the real axis, and the speed of the search.

python benchmarks/eliashberg_claims.py FOLDER

The folder holds Nb.a2F and Nb.dos from IsoME's tests, and MgB2.a2f from EPW's.
"""

import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from timing import print_table, race, seconds
from uniform_eliashberg import KELVIN

from irjax import eliashberg
from irjax.eliashberg import FullBandwidth, Isotropic, Spectrum

# File, column, μ*, cutoff in meV, and Tc in kelvin on a dense Matsubara grid.
CASES = [
    ("Nb.a2F", 15, 0.0, 1000.0, 17.137),
    ("Nb.a2F", 15, 0.13, 300.0, 10.291),
    ("Nb.a2F", 15, 0.3603, 7000.0, 9.100),
    ("MgB2.a2f", 1, 0.16, 500.0, 40.131),
    ("MgB2.a2f", 1, 0.16, 2000.0, 44.829),
]
BATCH = 64


def materials(folder: Path) -> None:
    rows = []
    for name, column, mu_star, cutoff, expected in CASES:
        spectrum = eliashberg.read_alpha2f(folder / name, column)
        model = Isotropic(spectrum, mu_star, cutoff)
        found = eliashberg.critical_temperature(model, model.choose_bases(temperature=0.1))
        truncated = eliashberg.TruncatedIsotropic(spectrum, mu_star, cutoff)
        as_epw = eliashberg.critical_temperature(
            truncated, truncated.choose_bases(temperature=0.1)
        )
        results = f"{found.tc:.5f}", f"{expected:.3f}", f"{as_epw.tc:.3f}"
        rows.append([name, f"{mu_star}", f"{cutoff:g}", *results])
    header = ["File", "μ*", "Cutoff", "irjax", "Dense grid", "All sums truncated"]
    print_table("Tc in kelvin", header, rows)


def real_axis(folder: Path, niobium: Spectrum) -> None:
    omega = np.linspace(0, 30, 151)
    debye = {x: Spectrum(omega, x * (omega / 30) ** 2) for x in (0.9, 1.6)}
    # With μ*, the cutoff, and the gap edge at 1 K from an independent calculation.
    cases = {
        "Debye, λ = 0.9": (debye[0.9], 0.13, 300.0, 2.12374),
        "Debye, λ = 1.6": (debye[1.6], 0.13, 300.0, 5.7734),
        "Nb": (niobium, 0.13, 300.0, np.nan),
        "MgB2": (eliashberg.read_alpha2f(folder / "MgB2.a2f"), 0.16, 500.0, np.nan),
    }
    rows = []
    for name, (*parameters, expected) in cases.items():
        model = Isotropic(*parameters)
        state = eliashberg.superconducting_state(model, model.choose_bases(temperature=1.0))
        shown = np.linspace(0.1, 4 * parameters[0].frequencies[-1], 2000)
        usual = eliashberg.real_axis(state, shown)
        fine = eliashberg.real_axis(state, shown, points=4 * 8192)
        assert usual.converged
        assert fine.converged
        differences = (
            abs(usual.gap_edge / expected - 1),
            abs(usual.gap_edge / fine.gap_edge - 1),
            np.abs(usual.gap - fine.gap).max() / np.abs(fine.gap).max(),
        )
        found = str(usual.iterations), f"{usual.gap_edge:.5f}"
        rows.append([name, *found, *(f"{x:.0e}" for x in differences)])
    header = ["Spectrum", "Iterations", "Gap edge (meV)", "Against the reference"]
    header += ["Against four times the points", "Δ(ω) likewise, over its peak"]
    print_table("The real axis at 1 K, and relative differences", header, rows)


def peak(niobium: Spectrum) -> None:
    model = Isotropic(niobium)
    found = eliashberg.tc_derivatives(model, model.choose_bases(temperature=0.1))
    omega = np.asarray(niobium.frequencies)
    best = omega[np.argmax(found.alpha2f)] / (KELVIN * found.tc)
    least = np.asarray(found.alpha2f)[omega > 0].min()
    print(
        f"\nAt μ* = 0, δTc/δα²F of Nb peaks at {best:.2f} k_B Tc; its least is {least:.1e}."
    )


def speed(folder: Path, niobium: Spectrum) -> None:
    flat = Isotropic(niobium, 0.13, 300.0)
    band = FullBandwidth(niobium, *eliashberg.read_dos(folder / "Nb.dos"), coulomb=0.43)
    bases, wide = (model.choose_bases(temperature=0.1) for model in (flat, band))

    @jax.jit
    @jax.vmap
    def screen(alpha2f: jax.Array) -> jax.Array:
        model = Isotropic(Spectrum(niobium.frequencies, alpha2f), 0.13, 300.0)
        return eliashberg.critical_temperature(model, bases).tc

    work = {
        "Tc": partial(eliashberg.critical_temperature, flat, bases),
        "Tc and its derivatives": partial(eliashberg.tc_derivatives, flat, bases),
        "The gap at 1 K": partial(eliashberg.superconducting_state, flat, bases, 1.0),
        f"Tc of {BATCH} spectra": partial(
            screen, np.linspace(0.6, 3, BATCH)[:, None] * niobium.alpha2f
        ),
        "Tc with the density of states": partial(
            eliashberg.critical_temperature, band, wide
        ),
    }
    jax.clear_caches()
    first = [seconds(f) for f in work.values()]
    times = race(list(work.values()), 3)
    rows = [
        [name, f"{time:.3f}", f"{time / times[0]:.1f}", f"{start:.1f}"]
        for name, time, start in zip(work, times, first, strict=True)
    ]
    print_table("Niobium", ["Work", "Time (s)", "Relative", "First call (s)"], rows)
    command = [sys.executable, "-m", "irjax", "tc", folder / "Nb.a2F", "--column", "15"]
    whole = seconds(partial(subprocess.run, command, capture_output=True, check=True))
    print(f"\nirjax tc takes {whole:.1f} s as a whole process.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    data = Path(sys.argv[1])
    spectrum = eliashberg.read_alpha2f(data / "Nb.a2F", 15)
    materials(data)
    peak(spectrum)
    speed(data, spectrum)
    real_axis(data, spectrum)
