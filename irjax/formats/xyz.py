"""XYZ: the number of atoms, a title line, then `element x y z` in Å for each atom."""

import itertools
import os
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irjax.formats import xyz_title
from irjax.formats.elements import SYMBOLS
from irjax.formats.text import Lines, TextFile, fields, is_number, read_text
from irjax.formats.xyz_title import Title

MAX_ATOMS = 1000

_CLOSEST, _VACUUM, _FARTHEST = 0.01, 5.0, 1e9  # Å
_AS_A_CRYSTAL = 'A crystal needs Lattice="..." in its title, and --mesh.'
# A symbol, perhaps with a label as in C12, or an atomic number.
_ELEMENT = re.compile(r"([A-Za-z]{1,2})_?\d*|(\d{1,3})", re.ASCII)


class Geometry(NamedTuple):
    elements: list[str]
    positions: NDArray[np.float64]  # [atom, 3]


class Frame(NamedTuple):
    geometry: Geometry
    title: Title  # with the sums of ASE's columns for a charge and a spin that it lacks
    moments: list[float] | None  # ASE's, of each atom


def read(path: str | os.PathLike[str]) -> Geometry:
    return read_molecule(path).geometry


def read_molecule(path: str | os.PathLike[str]) -> Frame:
    return read_frame(read_text(path), isolated=True)


def read_frame(file: TextFile, isolated: bool) -> Frame:
    lines = file.lines()
    first, count = _atom_count(file, next(lines, (1, "")))
    text = next((block[0] for _, block in file.blocks(after=first)), "")
    title = xyz_title.parse(file, first + 1, text)
    lines = (line for line in lines if line[0] != first + 1)
    rows = list(itertools.islice(lines, count))
    atoms = [_atom(file, *row, title.columns) for row in rows]
    if len(rows) < count:
        raise file.error(
            first,
            f"{count} atoms are announced, but {len(rows)} follow the title line. The "
            "file may be cut short, or lack that line, which may be blank.",
        )
    _require_no_more_atoms(file, lines, rows, title.columns)
    positions = title.unit * np.array([position for _, position in atoms])
    _require_apart(file, [number for number, _ in rows], positions)
    if isolated:
        _require_isolated(file, first + 1, positions, title.periods)
    if title.charge is None:
        title = title._replace(charge=_total(file, rows, title, "initial_charges"))
    if title.spin is None and (moment := _total(file, rows, title, "initial_magmoms")):
        title = title._replace(multiplicity=title.multiplicity or abs(moment) + 1)
    geometry = Geometry([element for element, _ in atoms], positions)
    return Frame(geometry, title, _column(file, rows, title, "initial_magmoms"))


def _atom(
    file: TextFile, number: int, content: str, columns: dict[str, int]
) -> tuple[str, list[float]]:
    record, species, x = fields(content), columns["species"], columns["pos"]
    if len(record) < max(species + 1, x + 3):
        raise file.error(
            number,
            f"expected an element and three coordinates, got {content[:70]!r}. The file "
            "may be cut short.",
        )
    element = _element(file, number, record[species])
    position = [file.number(number, field) for field in record[x : x + 3]]
    _require_unambiguous(file, number, content)
    if max(map(abs, position)) > _FARTHEST:
        raise file.error(number, f"coordinates are limited to {_FARTHEST:g} Å.")
    return element, position


def _require_no_more_atoms(
    file: TextFile, rest: Lines, rows: list[tuple[int, str]], columns: dict[str, int]
) -> None:
    """Other lines may follow, such as QM9's frequencies or a list of bonds."""
    species, x = columns["species"], columns["pos"]
    numbered, start = fields(rows[-1][1])[species].isdigit(), None
    for number, content in rest:
        record, start = fields(content), start or number
        if len(record) < max(species + 1, x + 3) or not all(
            map(is_number, record[x : x + 3])
        ):
            continue
        if re.fullmatch(r"vec\d|tv", record[0], re.I):
            raise file.error(number, f"this is a lattice vector. {_AS_A_CRYSTAL}")
        label = record[species]
        if label[0].isalpha() or (numbered and label.isdigit()):
            raise file.error(
                start,
                f"the file goes on after its {len(rows)} atoms, with another on line "
                f"{number}. Correct the count; of a trajectory, keep one frame.",
            )


def _require_isolated(file: TextFile, line: int, positions: Any, periods: Any) -> None:
    """A molecule in a large box is still a molecule."""
    if not len(periods):
        return
    steps = np.array(
        [s for s in itertools.product((-1, 0, 1), repeat=len(periods)) if any(s)]
    )
    apart = positions[:, None] - positions
    with np.errstate(all="ignore"):
        gap = min(np.linalg.norm(apart + shift, axis=-1).min() for shift in steps @ periods)
    if not gap >= _VACUUM:
        raise file.error(
            line,
            f"this is a periodic structure, whose images are {gap:.2g} Å apart. "
            'For a crystal, give --mesh. To take one cell as a molecule, say pbc="F F F".',
        )
    file.warn(
        line, f"the lattice is ignored: this is a molecule, {gap:.3g} Å from its images."
    )


def _column(
    file: TextFile, rows: list[tuple[int, str]], title: Title, name: str
) -> list[float] | None:
    if (column := title.columns.get(name)) is None:
        return None
    cells = [(number, "".join(fields(text)[column : column + 1])) for number, text in rows]
    return [file.number(*cell) for cell in cells]


def _total(
    file: TextFile, rows: list[tuple[int, str]], title: Title, name: str
) -> int | None:
    """Of a column, if that is a whole number."""
    if (values := _column(file, rows, title, name)) is None:
        return None
    total = sum(values)
    return round(total) if abs(total) < 1e4 and abs(total - round(total)) < 0.01 else None


def _atom_count(file: TextFile, line: tuple[int, str]) -> tuple[int, int]:
    number, content = line
    if not re.fullmatch(r"\d{1,18}", " ".join(fields(content)), re.ASCII):
        raise file.error(
            number,
            f"an XYZ file starts with the number of atoms and a title line, but this starts "
            f"with {content[:40]!r}.",
        )
    count = int(fields(content)[0])
    if not 1 <= count <= MAX_ATOMS:
        raise file.error(number, f"there must be 1 to {MAX_ATOMS} atoms, not {count}.")
    return number, count


def _element(file: TextFile, line: int, field: str) -> str:
    if match := _ELEMENT.fullmatch(field):
        if match[2] and 1 <= int(match[2]) <= len(SYMBOLS):
            return SYMBOLS[int(match[2]) - 1]
        if match[1] in ("D", "T"):  # isotopes have the same electrons
            return "H"
        if match[1] and match[1].capitalize() in SYMBOLS:
            return match[1].capitalize()
    raise file.error(
        line, f"{field[:40]!r} is not an element. Give its symbol or its atomic number."
    )


def _require_unambiguous(file: TextFile, line: int, content: str) -> None:
    """Further columns are ignored, so "H 0,5 0,0 1,2" must not pass as (0, 5, 0)."""
    if ";" not in content and len(content.split()) > 1 and re.search(r"\d,\d", content):
        raise file.error(
            line, "these commas may be decimal ones or separators. Write decimal points."
        )


def _require_apart(
    file: TextFile, numbers: list[int], positions: NDArray[np.float64]
) -> None:
    close = np.abs(positions[:, None] - positions).max(axis=-1) < _CLOSEST
    for later, earlier in np.argwhere(np.tril(close, -1))[:1]:
        raise file.error(
            numbers[later], f"this atom lies on that of line {numbers[earlier]}. Remove one."
        )
