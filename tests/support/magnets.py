"""Small magnets, slow obvious references for them, and a writer of Wannier90 files."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from irjax.exchange import TightBinding

PAULI_X, PAULI_Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
CELL = np.array([[3.0, 0.0, 0.0], [1.0, 3.2, 0.0], [0.3, 0.4, 3.5]])
SITES = np.array([[0.0, 0.0, 0.0], [0.5, 0.45, 0.5], [0.5, 0.05, 0.1]])


def magnet(seed=0, signs=(1, -1), mesh=(3, 2, 1), nonlocal_splitting=0.0, **fixed):
    """Fe with two orbitals, Co and O with one, interleaved. Complex, with no symmetry."""
    rng, owners = np.random.default_rng(seed), np.array([1, 0, 2, 0])
    vectors = np.array(list(itertools.product((-1, 0, 1), (-1, 0, 1), (0,))))

    def hermitian(scale):
        h = scale * (rng.normal(size=(9, 4, 4)) + 1j * rng.normal(size=(9, 4, 4)))
        return h + h[::-1].conj().swapaxes(1, 2)

    h, splitting = hermitian(0.06), hermitian(nonlocal_splitting)
    same_atom, direction = owners[:, None] == owners, np.array([*signs, 0])[owners]
    splitting[4] += direction * same_atom * (np.eye(4) + hermitian(0.05)[4])
    return TightBinding(
        h - splitting,
        h + splitting,
        vectors,
        mesh,
        **(fixed or {"mu": 0.2}),
        cell=CELL,
        positions=SITES @ CELL,
        elements=["Fe", "Co", "O"],
        orbital_atoms=owners,
    )


def one_band(mesh, splitting=4.0, second=0.0, **fixed):
    """On a chain, a square or a cube, with t = 1/2."""
    unit = np.eye(len(mesh), dtype=int)
    vectors = np.vstack([0 * unit[:1], unit, -unit, 2 * unit, -2 * unit])
    hoppings = np.repeat([0, -0.5, second], [1, 2 * len(mesh), 2 * len(mesh)])
    level = splitting / 2 * (np.arange(len(vectors)) == 0)
    up, down = ((hoppings + sign * level)[:, None, None] for sign in (-1, 1))
    return TightBinding(up, down, vectors, mesh, **fixed)


def in_real_space(model):
    """H[spin] of the periodic cluster that the mesh stands for, by (cell, orbital)."""
    cells = np.arange(np.prod(model.mesh)).reshape(model.mesh)
    axes, identity = range(cells.ndim), np.eye(cells.size)
    moves = [identity[np.roll(cells, np.negative(r), axes).ravel()] for r in model.vectors]
    return np.array(
        [sum(map(np.kron, moves, np.asarray(h))) for h in (model.h_up, model.h_down)]
    )


def splittings(model, atoms):
    """Δ of each [atom, cell], as a matrix on the whole cluster."""
    delta = (np.asarray(model.h_up) - np.asarray(model.h_down))[
        ~np.any(model.vectors, axis=1)
    ].sum(axis=0)
    masks = [np.array(model.orbital_atoms) == atom for atom in atoms]
    cells = np.eye(np.prod(model.mesh))
    return np.array(
        [[np.kron(np.diag(cell), delta * np.outer(m, m)) for cell in cells] for m in masks]
    )


def by_sum_over_states(model, beta, atoms, mu=None):
    """J as [a, b, *R], the charges and the moments: second-order perturbation theory."""
    levels, states = np.linalg.eigh(in_real_space(model))
    f = expit(beta * (float(model.mu if mu is None else mu) - levels))
    density = (abs(states) ** 2 * f[:, None]).sum(axis=2)[:, : len(model.orbital_atoms)]
    up, down = density @ np.equal.outer(model.orbital_atoms, range(len(model.elements)))

    spacing = levels[0][:, None] - levels[1]
    close = abs(spacing) < 1e-9
    secants = (f[0][:, None] - f[1]) / np.where(close, 1, spacing)
    lindhard = np.where(close, -beta * (f[0] * (1 - f[0]))[:, None], secants)
    flips = states[0].conj().T @ splittings(model, atoms) @ states[1]
    j = -np.einsum("amn,mn,brmn->abr", flips[:, 0].conj(), lindhard, flips).real / 4
    j[range(len(atoms)), range(len(atoms)), 0] = 0
    signs = np.sign(up - down)[list(atoms)]
    j *= np.outer(signs, signs)[..., None]
    return j.reshape(*j.shape[:2], *model.mesh), up + down, up - down


def with_turned_spins(model, atoms, angles):
    """The spinor Hamiltonian of the cluster, with each [atom, cell] turned about y."""
    up, down = in_real_space(model)
    collinear = np.kron(np.diag([1, 0]), up) + np.kron(np.diag([0, 1]), down)
    halves = splittings(model, atoms) / 2
    along_z, along_x = (
        jnp.tensordot(f, halves) for f in (jnp.cos(angles) - 1, jnp.sin(angles))
    )
    return collinear + jnp.kron(PAULI_Z, along_z) + jnp.kron(PAULI_X, along_x)


def hr_text(vectors, h, degeneracies=None):
    degeneracies = np.ones(len(h), int) if degeneracies is None else degeneracies
    lines = [" written on  1Jan2025 at 12:00:00 ", f"{h.shape[1]:12d}", f"{len(h):12d}"]
    for start in range(0, len(h), 15):
        lines.append("".join(f"{d:5d}" for d in degeneracies[start : start + 15]))
    for r, matrix, degeneracy in zip(vectors, np.asarray(h), degeneracies, strict=True):
        for (n, m), x in np.ndenumerate(degeneracy * matrix.T):
            indices = "".join(f"{index:5d}" for index in (*r, m + 1, n + 1))
            lines.append(f"{indices}{x.real:12.6f}{x.imag:12.6f}")
    return "\n".join(lines) + "\n"


def tb_text(cell, vectors, h, centres, degeneracies):
    lines = hr_text(vectors, h, degeneracies).splitlines()
    lines = [lines[0], *_rows([""] * 3, cell).splitlines(), *lines[1 : -np.size(h)]]
    positions = [np.diag(x) * ~np.any(vectors, axis=1)[:, None, None] for x in centres.T]
    for parts in ([h], positions):
        for i, r in enumerate(vectors):
            lines += ["", "".join(f"{x:5d}" for x in r)]
            for n, m in np.ndindex(len(centres), len(centres)):
                values = (degeneracies[i] * complex(x[i][m, n]) for x in parts)
                numbers = "".join(f" {x.real:15.8E} {x.imag:15.8E}" for x in values)
                lines.append(f"{m + 1:5d}{n + 1:5d}  {numbers}")
    return "\n".join(lines) + "\n"


def _rows(labels, vectors):
    pairs = zip(labels, vectors, strict=True)
    return "".join(f"{s:2}" + "".join(f"{x:17.8f}" for x in v) + "\n" for s, v in pairs)


def win_text(model):
    return (
        f"num_wann = {len(model.orbital_atoms)}\n"
        f"mp_grid : {' '.join(map(str, model.mesh))}\n"
        f"begin unit_cell_cart\n{_rows([''] * 3, model.cell)}end unit_cell_cart\n"
        f"begin atoms_cart\nang\n{_rows(model.elements, model.positions)}end atoms_cart\n"
    )


def centres_text(model, centres):
    return (
        f"{len(centres) + len(model.elements):6d}\n Wannier centres\n"
        f"{_rows('X' * len(centres), centres)}{_rows(model.elements, model.positions)}"
    )


def write_wannier90(folder, model, cells=None):
    """Both spins. Orbital a of each is the one of the atom in cell `cells[spin][a]`."""
    size, paths = len(model.orbital_atoms), []
    cells = np.zeros((2, size, 3), int) if cells is None else np.array(cells)
    for spin, h, moved in zip(
        ("up", "down"), (model.h_up, model.h_down), cells, strict=True
    ):
        blocks = {}
        for (r, m, n), x in np.ndenumerate(np.asarray(h)):
            key = tuple(model.vectors[r] + moved[m] - moved[n])
            blocks.setdefault(key, np.zeros((size, size), complex))[m, n] = x
        degeneracies = np.array([1 + sum(map(abs, r)) for r in blocks])
        centres = np.array(model.positions)[list(model.orbital_atoms)] + moved @ model.cell
        paths.append(folder / f"x_{spin}_hr.dat")
        paths[-1].write_text(hr_text(blocks, np.array([*blocks.values()]), degeneracies))
        (folder / f"x_{spin}.win").write_text(win_text(model))
        (folder / f"x_{spin}_centres.xyz").write_text(centres_text(model, centres + 0.05))
    return paths


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))
