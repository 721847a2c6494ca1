"""A model from two runs of Wannier90, one for each spin."""

import os
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from irjax.exchange.aliases import ambiguous_periods, shortened
from irjax.exchange.centres import assigned, homed
from irjax.exchange.crystal import names_of
from irjax.exchange.gauge import unlike_orbitals
from irjax.exchange.model import TightBinding
from irjax.formats import wannier_centres, wannier_hr, wannier_win, wannier_wsvec
from irjax.formats.text import FormatError
from irjax.formats.wannier_hr import Hamiltonian

Path = str | os.PathLike[str]

_SAME_PLACE = 1e-3  # Å
_SPIN_SUFFIX = re.compile(r"[._-](up|down|dn|dw|1|2)$", re.I)
_MISMATCH = "The spin files do not match"


class Run(NamedTuple):
    name: str
    win_name: str
    hamiltonian: Hamiltonian
    win: wannier_win.Input
    centres: Any  # None if the file is absent
    seed: str
    has_wsvec: bool


def read_wannier90(
    up: Path,
    down: Path,
    mesh: Any = None,
    mu: Any = None,
    *,
    n_electrons: Any = None,
    orbital_atoms: Any = None,
) -> TightBinding:
    """The model in eV and Å, from two `_hr.dat` files and the files beside them.

    Those are the `.win`, the `_centres.xyz`, and the `_wsvec.dat` if there is one.

    Args:
        mesh: The k-points along each of the three axes. The default is `mp_grid`.
        mu, n_electrons: The Fermi energy or the count. The default is `fermi_energy`.
        orbital_atoms: The index or name of each orbital's atom, or None for no atom; or a
            mapping {orbital: atom} for some of them. The default is the nearest atom.
    """
    runs = [_read_run(os.fspath(path)) for path in (up, down)]
    _require_matching(*runs)
    win, size = runs[0].win, runs[0].hamiltonian.h.shape[1]
    missing = [f"{run.seed}_centres.xyz" for run in runs if run.centres is None]
    centres = None if missing else np.array([run.centres for run in runs])
    names = names_of(win.elements)
    owners, cells = assigned(centres, win, names, size, orbital_atoms, missing)
    _check_labels(win.labels, names)
    if any(run.win.translate_home_cell for run in runs):
        cells = np.zeros_like(cells)
        warnings.warn(
            "With translate_home_cell, the centres do not tell in which cell an orbital "
            "lies. Each is taken to be at its atom in the .win; to be sure, turn it off.",
            RuntimeWarning,
            stacklevel=2,
        )
    vectors, h = _on_common_vectors(
        [_placed(run, owners, shifts) for run, shifts in zip(runs, cells, strict=True)]
    )
    _require_two_spins(runs, vectors, h, owners)
    if mu is None and n_electrons is None:
        mu = _stated(runs, "fermi_energy", "the Fermi energy or the number of electrons")
    return TightBinding(
        h[0],
        h[1],
        vectors,
        _stated(runs, "mp_grid", "the mesh") if mesh is None else mesh,
        mu,
        n_electrons=n_electrons,
        cell=win.cell,
        positions=win.positions,
        elements=win.elements,
        orbital_atoms=owners,
    )


def _seed(name: str) -> str:
    os.stat(name)  # a wrong path must not pass for a missing .win
    match = re.fullmatch(r"(.*)_hr\.dat(\.gz)?", name, re.I | re.S)
    if not match:
        raise FormatError(
            f"{name}: expected a file named SEED_hr.dat, with SEED.win and "
            "SEED_centres.xyz beside it."
        )
    return match[1]


def _found(*names: str) -> str | None:
    candidates = (name + ending for name in names for ending in ("", ".gz"))
    return next(filter(os.path.exists, candidates), None)


def _read_run(name: str) -> Run:
    seed = _seed(name)
    win_name = _found(f"{seed}.win", f"{_SPIN_SUFFIX.sub('', seed)}.win")
    if win_name is None:
        raise FormatError(
            f"{seed}.win is missing. It gives the cell and the atoms: put the input file of "
            f"Wannier90 beside {name}."
        )
    win, hamiltonian = wannier_win.read(win_name), wannier_hr.read(name)
    size = hamiltonian.h.shape[1]
    if win.num_wann not in (None, size):
        raise FormatError(
            f"{name} has {size} orbitals, but {win_name} has num_wann = {win.num_wann}. "
            "They do not match: use the files of one run."
        )
    if shifts := _found(f"{seed}_wsvec.dat"):
        hamiltonian = wannier_wsvec.apply(shifts, hamiltonian)
    xyz = _found(f"{seed}_centres.xyz")
    centres = wannier_centres.read(xyz, size, len(win.elements)) if xyz else None
    return Run(name, win_name, hamiltonian, win, centres, seed, shifts is not None)


def _require_matching(up: Run, down: Run) -> None:
    remedy = "Give the two spins of one calculation."
    sizes = [run.hamiltonian.h.shape[1] for run in (up, down)]
    if sizes[0] != sizes[1]:
        raise FormatError(
            f"{_MISMATCH}: {up.name} has {sizes[0]} orbitals, and {down.name} has "
            f"{sizes[1]}. {remedy}"
        )
    if up.has_wsvec != down.has_wsvec:
        raise FormatError(
            f"{_MISMATCH}: {(down if up.has_wsvec else up).seed}_wsvec.dat is missing, but "
            "the other spin has one. Put it there, or remove the other."
        )
    if np.abs(up.win.cell - down.win.cell).max() > _SAME_PLACE:
        difference = "cells"
    elif (
        up.win.elements != down.win.elements
        or np.abs(up.win.positions - down.win.positions).max() > _SAME_PLACE
    ):
        difference = "atoms"
    elif up.win.mp_grid != down.win.mp_grid:
        difference = "values of mp_grid"
    else:
        return
    raise FormatError(
        f"{_MISMATCH}: {up.win_name} and {down.win_name} have different {difference}. "
        f"{remedy}"
    )


def _stated(runs: list[Run], keyword: str, what: str) -> Any:
    values = {getattr(run.win, keyword) for run in runs} - {None}
    if len(values) != 1:
        state = "differ in" if values else "have no"
        raise ValueError(f"Give {what}: the .win files {state} {keyword}.")
    return values.pop()


def _check_labels(labels: list[str], names: tuple[str, ...]) -> None:
    """Labels often name a species, as in Fe1, Fe1, Fe2, Fe2, whereas names count atoms."""
    lowered = [name.lower() for name in names]
    for label, name in zip(labels, names, strict=True):
        if label.lower() != name.lower() and label.lower() in lowered:
            _warn(
                f"The atoms of each element are numbered in the order of the .win, so its "
                f"{label} is called {name} here, and {label} is another atom."
            )
            return


def _placed(run: Run, owners: list[int | None], cells: Any) -> Hamiltonian:
    """With R as the lattice vector between the atoms of the two orbitals."""
    win = run.win
    sites = np.zeros(cells.shape) if run.centres is None else run.centres - cells @ win.cell
    for orbital, atom in enumerate(owners):
        if atom is not None:
            sites[orbital] = win.positions[atom]
    periods = ambiguous_periods(run.hamiltonian.vectors, cells, win)
    return shortened(homed(run.hamiltonian, cells), periods, sites, win.cell)


def _on_common_vectors(spins: list[Hamiltonian]) -> tuple[Any, Any]:
    """With the rounding errors of the text made Hermitian."""
    listed = [sign * spin.vectors for sign in (1, -1) for spin in spins]
    vectors, index = np.unique(np.vstack(listed), axis=0, return_inverse=True)
    h = np.zeros((2, len(vectors), *spins[0].h.shape[1:]), complex)
    places = np.split(index.ravel(), np.cumsum([len(r) for r in listed]))
    for target, spin, place in zip(h, spins, places, strict=False):
        target[place] = spin.h
    return vectors, (h + h[:, ::-1].conj().swapaxes(2, 3)) / 2  # sorted, so -R mirrors R


def _require_two_spins(runs: list[Run], vectors: Any, h: Any, owners: Any) -> None:
    if np.array_equal(h[0], h[1]):
        raise FormatError(
            f"{runs[0].name} and {runs[1].name} hold the same Hamiltonian, so nothing is "
            "magnetic. Give one file for each spin."
        )
    if (unlike := unlike_orbitals(vectors, h, owners) + 1).size:
        _warn(
            f"The hoppings of Wannier function {', '.join(map(str, unlike))} are very "
            "different for the two spins. If its sign, order or shape differs, J is wrong: "
            "use the same projections, with num_iter = 0."
        )


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)
