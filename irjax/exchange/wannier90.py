"""A model from two runs of Wannier90, one for each spin."""

import os
import warnings
from typing import Any

import numpy as np

from irjax.exchange.aliases import ambiguous_periods, shortened
from irjax.exchange.centres import assigned, homed, with_atoms_at
from irjax.exchange.crystal import names_of
from irjax.exchange.gauge import unlike_orbitals
from irjax.exchange.misplacement import in_wrong_cells
from irjax.exchange.model import TightBinding
from irjax.exchange.run import Run, read_run
from irjax.formats.text import FormatError
from irjax.formats.wannier_hr import Hamiltonian
from irjax.formats.wannier_win import Input

Path = str | os.PathLike[str]

_SAME_PLACE = 1e-3  # Å
_MISMATCH = "The spin files do not match"


def read_wannier90(
    up: Path,
    down: Path,
    mesh: Any = None,
    mu: Any = None,
    *,
    n_electrons: Any = None,
    orbital_atoms: Any = None,
) -> TightBinding:
    """The model in eV and Å, from two `_hr.dat` or `_tb.dat` and the files beside them.

    Those are the `.win`, which a `_tb.dat` can do without, and the `_centres.xyz` and
    `_wsvec.dat` if they are there. Without centres, the projections of the `.win` serve.

    Args:
        mesh: The k-points along each of the three axes. The default is `mp_grid`.
        mu, n_electrons: The Fermi energy or the count. The default is `fermi_energy`.
        orbital_atoms: The index or name of each orbital's atom, or None for no atom; or a
            mapping {orbital: atom} for some of them. The default is the nearest atom.
    """
    runs = [read_run(os.fspath(path)) for path in (up, down)]
    _require_matching(*runs)
    win, size = runs[0].win, runs[0].hamiltonian.h.shape[1]
    missing = [f"{run.seed}_centres.xyz" for run in runs if run.centres is None]
    centres: Any = None if missing else np.array([run.centres for run in runs])
    if not win.elements:
        win = with_atoms_at(centres, win, runs[0].name)
    names = names_of(win.elements)
    owners, cells = assigned(centres, win, names, size, orbital_atoms, missing)
    _check_labels(win.labels, names)
    if not all(run.knows_cells for run in runs):
        cells = np.zeros_like(cells)
    for assumption in dict.fromkeys(run.assumption for run in runs if run.assumption):
        warnings.warn(assumption, RuntimeWarning, stacklevel=2)
    sites = [_sites(run, win, owners, x) for run, x in zip(runs, cells, strict=True)]
    vectors, h = _on_common_vectors(list(map(_placed, runs, sites, cells)))
    _require_two_spins(runs, vectors, h, owners)
    _check_places(vectors, h, sites[0], win.cell, owners)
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
        or np.abs(up.win.positions - down.win.positions).max(initial=0) > _SAME_PLACE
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
        state = "differ in" if values else "are absent, or have no"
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


def _sites(run: Run, win: Input, owners: list[int | None], cells: Any) -> Any:
    """Of the orbitals, once each is in the home cell."""
    sites = np.zeros(cells.shape) if run.centres is None else run.centres - cells @ win.cell
    for orbital, atom in enumerate(owners):
        if atom is not None:
            sites[orbital] = win.positions[atom]
    return sites


def _placed(run: Run, sites: Any, cells: Any) -> Hamiltonian:
    """With R as the lattice vector between the atoms of the two orbitals."""
    periods = ambiguous_periods(run.hamiltonian.vectors, cells, run.win)
    return shortened(homed(run.hamiltonian, cells), periods, sites, run.win.cell)


def _check_places(vectors: Any, h: Any, sites: Any, cell: Any, owners: Any) -> None:
    if (misplaced := in_wrong_cells(vectors, h, sites, cell, owners) + 1).size:
        _warn(
            f"The hoppings of Wannier function {', '.join(map(str, misplaced))} reach far, "
            "and would be much shorter from another cell. If a centre is misplaced, J lands "
            "on the wrong bonds: use the centres of the run that wrote H."
        )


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
