"""The self-energies that Green stores with its tests, against ours for the same G.

python benchmarks/green_files.py FOLDER GRID

FOLDER holds Green's cases HF and GW, and GRID is its IR grid for Λ = 1e4.
"""

import sys
from pathlib import Path
from typing import Any

import h5py
import jax
import numpy as np

import irjax
from irjax import crystal
from irjax._devices import ONE_DEVICE
from irjax.crystal.gw import GW
from irjax.crystal.model import model_of
from irjax.sampling.half_axis import half_axis

BETA, WMAX = 100.0, 100.0


def case(folder: Path) -> tuple[Any, ...]:
    """The model, its G(τ), the way back to Green's layout, and Green's results."""
    system = crystal.read_green(folder)
    with h5py.File(folder / "data.h5") as data, h5py.File(folder / "input.h5") as file:
        g, results = data["G_tau"][()], {k: x[()] for k, x in data["result"].items()}
        names = "k_sym_transform_ao", "tr_conj", "ibz2bz", "bz2ibz"
        u, reversed_, stored, parents = (file[f"symmetry/k/{x}"][()] for x in names)
    g = u @ g[:, :, [list(stored).index(k) for k in parents]] @ u.conj().mT
    g, root = np.where(reversed_[:, None, None], g.conj(), g), np.linalg.inv(system.orbitals)
    # That G misses the crystal's symmetry by 1e-4, so none is used.
    model = model_of(system, None, ONE_DEVICE, symmetric=False, with_triples=False)
    return model, root @ g @ root, lambda x: (root @ x @ root)[..., stored, :, :], results


def errors_of_self_energies(folder: Path, grid: Path) -> tuple[float, float]:
    model, g, as_green, results = case(folder / "HF")
    static = as_green(model.fock_matrix(-g[-1]) - model.h) - results["Sigma1"]

    model, g, as_green, results = case(folder / "GW")
    with h5py.File(grid) as file:
        times = BETA * (1 + file["fermi/xgrid"][()]) / 2
    basis = irjax.FiniteTempBasis("F", BETA, WMAX)[: len(times)]
    theirs, ours = irjax.TauSampling(basis, times), irjax.TauSampling(basis)
    sigma = GW.in_time(model, half_axis(basis), ours.evaluate(theirs.fit(g[1:-1])))
    dynamic = as_green(theirs.evaluate(ours.fit(sigma))) - results["Sigma_tau"][1:-1]
    return float(np.abs(static).max()), float(np.abs(dynamic).max())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    errors = errors_of_self_energies(*map(Path, sys.argv[1:]))
    print("The largest difference: static {:.1e}, GW {:.1e}".format(*errors))
