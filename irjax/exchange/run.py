"""The files of one run of Wannier90, and where they say that its functions lie."""

from typing import Any, NamedTuple

import numpy as np

from irjax.exchange.aliases import shortened
from irjax.exchange.images import nearest_images
from irjax.exchange.misplacement import reach_of
from irjax.formats import wannier_centres, wannier_hr, wannier_tb, wannier_win, wannier_wsvec
from irjax.formats.text import FormatError
from irjax.formats.wannier_hr import Hamiltonian
from irjax.formats.wannier_run import found, input_of, seed_of
from irjax.formats.wannier_win import Input

_SAME_CELL = 1e-3  # Å


class Run(NamedTuple):
    name: str
    win_name: str
    hamiltonian: Hamiltonian
    win: Input
    centres: Any  # None if nothing tells
    seed: str
    has_wsvec: bool
    knows_cells: bool  # or the centres hold only up to lattice vectors
    assumption: str | None  # of which the user must be told


def read_run(name: str) -> Run:
    seed, is_tb = seed_of(name)
    win_name = input_of(seed)
    if win_name is None and not is_tb:
        raise FormatError(
            f"{seed}.win is missing. It gives the cell and the atoms: put the input file of "
            f"Wannier90 beside {name}."
        )
    cell: Any
    cell, hamiltonian, centres = (
        wannier_tb.read(name) if is_tb else (None, wannier_hr.read(name), None)
    )
    win = wannier_win.read(win_name) if win_name else Input(cell, [], [], np.zeros((0, 3)))
    size = hamiltonian.h.shape[1]
    if win.num_wann not in (None, size):
        raise FormatError(
            f"{name} has {size} orbitals, but {win_name} has num_wann = {win.num_wann}. "
            "They do not match: use the files of one run."
        )
    if is_tb and np.abs(cell - win.cell).max() > _SAME_CELL:
        raise FormatError(
            f"{name} and {win_name} have different cells. Use those of one run."
        )

    knows_cells, assumption = True, None
    if centres is None:
        centres, knows_cells, assumption = _centres_beside(seed, win, size)
    moved, shifts = _if_translated(hamiltonian, centres, win), found(f"{seed}_wsvec.dat")
    if moved is not None:
        centres, knows_cells = moved, True
    # The options that translate the functions also spoil the shifts, so find those anew.
    if shifts and (win.translation_centre is None or centres is None):
        hamiltonian = wannier_wsvec.apply(shifts, hamiltonian)
    elif shifts and win.mp_grid:
        hamiltonian = shortened(hamiltonian, np.diag(win.mp_grid), centres, win.cell)
    files = name, win_name or name
    return Run(
        *files, hamiltonian, win, centres, seed, bool(shifts), knows_cells, assumption
    )


def _centres_beside(seed: str, win: Input, size: int) -> tuple[Any, bool, str | None]:
    """With `knows_cells` and `assumption`."""
    projections = win.projections if np.shape(win.projections) == (size, 3) else None
    if (xyz := found(f"{seed}_centres.xyz")) is None:
        assumption = (
            "Without _centres.xyz, each function is taken to lie at its projection. "
            "Localisation can move it away; to be sure, run with write_xyz = true."
        )
        return (
            projections,
            True,
            assumption if win.localises and projections is not None else None,
        )
    centres = wannier_centres.read(xyz, size, len(win.elements))
    if not win.translate_home_cell:
        return centres, True, None
    assumption = (
        "With translate_home_cell, the centres do not tell in which cell an orbital lies. "
        f"Each is taken to be at its {'atom' if projections is None else 'projection'} in "
        "the .win; to be sure, turn it off."
    )
    if projections is None:
        return centres, False, assumption
    steps = nearest_images(centres - projections, win.cell).steps
    return centres + steps @ win.cell, True, assumption


def _if_translated(hamiltonian: Hamiltonian, centres: Any, win: Input) -> Any:
    """The centres for which H was written, if Wannier90 first moved them into one cell.

    The `.win` may have been changed since, so the hoppings have the last word.
    """
    if centres is None or win.translation_centre is None:
        return None
    steps = np.floor(centres @ np.linalg.inv(win.cell) - win.translation_centre + 0.5)
    moved = centres - steps @ win.cell
    before, after = (reach_of(hamiltonian, x, win.cell) for x in (centres, moved))
    is_in_doubt = win.translate_home_cell or np.ptp(steps, axis=0).any()
    return moved if is_in_doubt and after <= before * (1 + 1e-9) else None
