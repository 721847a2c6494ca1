"""The cell of a crystal: extended XYZ, and through ASE a CIF or a POSCAR."""

import io
import itertools
import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from irjax._extras import import_extra
from irjax.formats import xyz
from irjax.formats.elements import SYMBOLS
from irjax.formats.text import TextFile, fields, read_text

_CLOSEST, _FULL = 0.1, 0.999  # Å, and an occupancy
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
    """The content tells the format. Of an XYZ file, only the first line need be a number."""
    file = read_text(path)
    starts = [fields(content) for _, content in itertools.islice(file.lines(), 2)]
    if re.search(r"^\s*data_", file.text, re.M | re.I):
        cell = _through_ase(file, "cif")
    elif len(starts) < 2 or _is_xyz(file, *starts):
        cell = _of_xyz(file)
    else:
        cell = _through_ase(file, "vasp")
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
    return UnitCell(*geometry, title.periods, moments and np.array(moments))


def _through_ase(file: TextFile, kind: str) -> UnitCell:
    name = "CIF" if kind == "cif" else "POSCAR"
    reader = import_extra("ase.io", f"Reading a {name}").read
    stream: Any = io.BytesIO(file.text.encode()) if kind == "cif" else io.StringIO(file.text)
    stream.name = file.name  # an old POSCAR has its elements in the POTCAR beside it
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = reader(stream, ":", kind)
    except Exception as error:  # ASE's parsers raise anything, assertions too
        symptom = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise file.error(
            None,
            f"this is not a whole {name} ({symptom}). Give extended XYZ, a CIF or a POSCAR.",
        ) from None
    for warning in caught or ():
        if issubclass(warning.category, UserWarning):
            file.warn(None, "ASE says: " + " ".join(str(warning.message).split())[:300])
    if len(found) != 1:
        raise file.error(None, f"it holds {len(found)} structures, but must hold one.")
    (atoms,) = found
    for site in atoms.info.get("occupancy", {}).values():
        shares = [1.0 if isinstance(x, str) else x for x in site.values()]
        if len(shares) > 1 or min(shares) < _FULL:
            raise file.error(None, "a site is partly occupied. Give an ordered supercell.")
    return UnitCell(atoms.get_chemical_symbols(), atoms.positions, atoms.cell.array, None)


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
