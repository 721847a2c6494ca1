"""The cell of a crystal: extended XYZ, and through ASE a CIF or a POSCAR."""

import itertools
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from irjax.formats import ase_files, xyz
from irjax.formats.elements import SYMBOLS
from irjax.formats.text import TextFile, fields, read_text

_CLOSEST = 0.1  # Å
_NAMES = re.compile(r"(.*\.(cif|vasp|poscar)|poscar|contcar)(\.gz)?", re.I)


class UnitCell(NamedTuple):
    """In Å."""

    elements: list[str]
    positions: Any  # [atom, 3]
    vectors: Any  # the two or three periodic ones, as rows
    moments: Any  # [atom], or None


def is_named_like_one(path: str) -> bool:
    return _NAMES.fullmatch(Path(path).name) is not None


def read(path: str | os.PathLike[str]) -> UnitCell:
    """The content tells the format."""
    file = read_text(path)
    starts = [fields(content) for _, content in itertools.islice(file.lines(), 2)]
    if len(starts) < 2:
        raise file.error(None, "it is empty or cut short. Write or copy it again.")
    if _is_xyz(file, *starts):
        cell = _of_xyz(file)
    else:
        is_cif = re.search(r"^\s*(_cell_|_atom_site|loop_)", file.text, re.M | re.I)
        atoms = (ase_files.read_cif if is_cif else ase_files.read_poscar)(file)
        cell = UnitCell(
            atoms.get_chemical_symbols(), atoms.positions, atoms.cell.array, None
        )
    _require_sound(file, cell)
    return cell


def _is_xyz(file: TextFile, first: list[str], second: list[str]) -> bool:
    """A POSCAR's title may be a number too, but then its scale follows."""
    if re.search(r"\.(ext)?xyz(\.gz)?$", file.name, re.I):
        return True
    return len(first) == 1 and first[0].isdigit() and "=" in "".join(second)


def _of_xyz(file: TextFile) -> UnitCell:
    geometry, title, moments = xyz.read_frame(file, isolated=False)
    if len(title.periods) < 2:
        raise file.error(
            None,
            "a crystal needs two or three periodic directions, as "
            'Lattice="ax ay az bx by bz cx cy cz" in the title. Put a chain into a wide '
            "box. For a molecule, leave out --mesh.",
        )
    if title.charge and not title.is_bare:
        raise file.error(None, "the cell is charged, which is not supported.")
    if not moments and not title.is_bare and (title.spin or (title.multiplicity or 1) > 1):
        file.warn(None, "the spin in its title is ignored. For a crystal, give --spin.")
    return UnitCell(*geometry, title.periods, moments and np.array(moments))


def _require_sound(file: TextFile, cell: UnitCell) -> None:
    elements, positions, vectors, _ = cell
    if not 0 < len(elements) <= xyz.MAX_ATOMS or not set(elements) <= set(SYMBOLS):
        raise file.error(
            None, f"a cell must hold 1 to {xyz.MAX_ATOMS} atoms of real elements."
        )
    if not (np.abs(np.vstack([positions, vectors])) < 1e6).all():
        raise file.error(None, "a coordinate is not finite, or beyond 1e6 Å.")
    if np.linalg.svd(vectors, compute_uv=False).min() < _CLOSEST:
        raise file.error(None, "the lattice vectors are missing, or span no volume.")
    apart = positions[:, None] - positions
    apart -= (apart @ np.linalg.pinv(vectors)).round() @ vectors
    for i, j in np.argwhere(np.triu(np.linalg.norm(apart, axis=-1) < _CLOSEST, 1))[:1]:
        raise file.error(
            None, f"atom {j + 1} lies on atom {i + 1}, or on its image. Remove one."
        )
