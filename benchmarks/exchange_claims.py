"""The accuracy of `irjax.exchange` on real Wannier90 models.

python benchmarks/exchange_claims.py FOLDER

FOLDER is as for exchange.py, with TB2J's stored output as SrMnO3/tb2j_exchange.out.
"""

import argparse
import re
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit
from timing import print_table

from irjax._units import BOLTZMANN
from irjax.exchange import Result, TightBinding, free_energy, liechtenstein, read_wannier90

MEV = 1000
MANGANESE = slice(0, 5)  # its orbitals in SrMnO3


def solve(model: TightBinding, kelvin: float, element: str, eps=None) -> Result:
    bases = model.choose_bases(1 / (BOLTZMANN * kelvin), eps)
    return liechtenstein(model, bases, atoms=element)


def sum_over_states(model: TightBinding, kelvin: float, orbitals: slice) -> np.ndarray:
    """J[R] of one atom by second-order perturbation theory, with no frequencies."""
    h = np.asarray(model.bloch_hamiltonian())
    size, points = h.shape[-1], np.prod(model.mesh)
    levels, states = np.linalg.eigh(h.reshape(2, points, size, size))
    delta = (h[0] - h[1]).mean(axis=(0, 1, 2))[orbitals, orbitals]
    up, down = states[:, :, orbitals].transpose(0, 2, 1, 3).reshape(2, len(delta), -1)
    e = levels.reshape(2, -1)
    f = expit((float(model.mu) - e) / (kelvin * BOLTZMANN))
    terms = abs(up.conj().T @ delta @ down) ** 2 * np.subtract.outer(*f)
    by_k = (terms / np.subtract.outer(*e)).reshape(points, size, -1, size).sum(axis=(1, 3))
    r = np.indices(model.mesh).reshape(3, -1).T
    phases = np.exp(2j * np.pi * r @ (r / model.mesh).T) / points
    j = -((phases @ by_k) * phases.conj()).sum(axis=1).real / 4
    return np.append(0, j[1:]).reshape(model.mesh)


def supercell(model: TightBinding, repeats: tuple[int, ...]) -> TightBinding:
    cells, size = list(np.ndindex(repeats)), len(model.orbital_atoms)
    blocks = {}
    for r, h in zip(model.vectors, np.stack([model.h_up, model.h_down], 1), strict=True):
        for start, cell in enumerate(cells):
            far, end = np.divmod(np.add(cell, r), repeats)
            empty = np.zeros((2, len(cells), size, len(cells), size), complex)
            blocks.setdefault(tuple(far), empty)[:, start, :, cells.index(tuple(end))] = h
    h = np.reshape(list(blocks.values()), (len(blocks), 2, len(cells) * size, -1))
    first_atoms = len(model.elements) * np.arange(len(cells))
    return TightBinding(
        *h.swapaxes(0, 1),
        list(blocks),
        np.array(model.mesh) // repeats,
        model.mu,
        cell=np.diag(repeats) @ model.cell,
        positions=np.vstack([np.dot(cell, model.cell) + model.positions for cell in cells]),
        elements=model.elements * len(cells),
        orbital_atoms=np.add.outer(first_atoms, model.orbital_atoms).ravel(),
    )


def against_tb2j(result: Result, path: Path) -> None:
    rows = re.findall(r"Mn1 +Mn1 +\((.*?)\) +(\S+) +\(.*\) +(\S+)", path.read_text())
    stored = {tuple(map(int, r.split(","))): (float(j), float(d)) for r, j, d in rows}
    pairs = result.pairs()
    assert len(stored) == len(pairs.j)
    j, distances = np.transpose([stored[tuple(r)] for r in pairs.vector])
    assert np.abs(distances - pairs.distance).max() < 1e-3
    errors = np.abs(j - MEV * pairs.j)
    print_table(
        f"SrMnO3 against TB2J's stored output, {len(stored)} pairs",
        ["Distance (Å)", "Pairs", "Largest difference (meV)"],
        [
            [f"{d:.3f}", str(np.sum(distances == d)), f"{errors[distances == d].max():.4f}"]
            for d in np.unique(distances)
        ],
    )


def curvature_errors(model: TightBinding, signs: list[int]) -> tuple[float, float]:
    """Of J and of the sum rule, on a ring of SrMnO3 that is split only on Mn."""
    ring = supercell(replace(model, mesh=(len(signs), 1, 1)), (len(signs), 1, 1))
    home = ~np.any(ring.vectors, axis=1)[:, None, None]
    splitting = ((model.h_up - model.h_down) / 2)[model.vectors.index((0, 0, 0))]
    on_site = np.zeros_like(splitting)
    on_site[MANGANESE, MANGANESE] = splitting[MANGANESE, MANGANESE]
    fields = np.array([np.kron(np.diag(row), on_site) for row in np.diag(signs)])
    mean, field = (ring.h_up + ring.h_down) / 2, home * fields.sum(axis=0)
    result = solve(replace(ring, h_up=mean + field, h_down=mean - field), 600, "Mn")
    beta = float(result.beta)

    def energy(angles):
        z, x = (jnp.tensordot(f(angles), fields, 1) for f in (jnp.cos, jnp.sin))
        h = mean.sum(axis=0)
        return free_energy(jnp.block([[h + z, x], [x, h - z]]), beta, model.mu)

    j = -jax.jit(jax.hessian(energy))(np.zeros(len(signs))) / 2 * np.outer(signs, signs)
    error = np.abs(j - np.diag(np.diag(j)) - result.j[:, :, 0, 0, 0]).max()
    return error, np.abs(result.j0 - result.j0_single_site).max()


def derivative_errors(model: TightBinding) -> np.ndarray:
    """Relative, for J at (0, 0, 1): in H, in μ or the count, and in β."""
    bases, fixed = model.choose_bases(20.0), "n_electrons" if model.mu is None else "mu"

    def coupling(x):
        h_up = model.h_up + x[0] * model.h_down / 10
        changed = replace(model, h_up=h_up, **{fixed: getattr(model, fixed) + x[1]})
        return liechtenstein(changed, bases.rescale(20 + 20 * x[2])).j[0, 0, 0, 0, 1]

    f, steps = jax.jit(coupling), 1e-4 * np.eye(3)
    slopes = [(8 * (f(d) - f(-d)) - (f(2 * d) - f(-2 * d))) / 12e-4 for d in steps]
    return np.abs(jax.jit(jax.grad(coupling))(np.zeros(3)) / np.array(slopes) - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    root = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)

    def read(seed: str, side: int, mu: float) -> TightBinding:
        files = (root / f"{seed}_{spin}_hr.dat" for spin in ("up", "down"))
        return read_wannier90(*files, (side,) * 3, mu)

    oxide, iron = read("SrMnO3/SrMnO3", 5, 10.67), read("bccFe/Fe", 9, 12.6256)
    result, rows = solve(oxide, 100, "Mn"), []
    for name, found, second in (
        ("SrMnO3, 5³, 100 K", result, (1, 1, 0)),
        ("Fe, 9³, 600 K", solve(iron, 600, "Fe"), (1, 0, 1)),
    ):
        values = (
            found.j[0, 0, 0, 0, 1],
            found.j[0, 0, *second],
            found.j0,
            found.j0_single_site,
        )
        rows.append([name, *(f"{MEV * x.item():.4f}" for x in values)])
    print_table("In meV", ["Model", "J₁", "J₂", "J₀", "Single-site J₀"], rows)
    against_tb2j(result, root / "SrMnO3" / "tb2j_exchange.out")

    errors = {}
    for kelvin, eps in ((600, None), (100, None), (6, None), (600, 1e-6), (6, 1e-6)):
        found = solve(oxide, kelvin, "Mn", eps).j[0, 0]
        exact = sum_over_states(oxide, kelvin, MANGANESE)
        errors[f"Sum over states, {kelvin} K, eps={eps}"] = np.abs(found - exact).max()
    for name, signs in (("parallel", [1, 1, 1, 1]), ("antiparallel", [1, -1, 1, -1])):
        labels = f"Curvature of the free energy, {name}", f"Sum rule, {name}"
        errors.update(zip(labels, curvature_errors(oxide, signs), strict=True))
    single = replace(oxide, mesh=(6, 5, 5))
    j, doubled = (solve(m, 100, "Mn").j for m in (single, supercell(single, (2, 1, 1))))
    errors["Doubled cell"] = max(np.abs(doubled[0, b] - j[0, 0, b::2]).max() for b in (0, 1))
    rows = [[label, f"{MEV * error:.0e}"] for label, error in errors.items()]
    print_table("SrMnO3", ["Check", "Largest difference (meV)"], rows)

    small = replace(iron, mesh=(5, 5, 5))
    models = {"Fermi energy": small, "Count": replace(small, mu=None, n_electrons=8.0)}
    rows = [[k, *(f"{e:.0e}" for e in derivative_errors(m))] for k, m in models.items()]
    print_table("Fe against finite differences", ["Fixed", "H", "μ or count", "β"], rows)


if __name__ == "__main__":
    main()
