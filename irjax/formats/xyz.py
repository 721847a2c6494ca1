"""XYZ: the number of atoms, a title line, then `element x y z` in Å for each atom."""

import os
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irjax.formats.elements import SYMBOLS
from irjax.formats.text import TextFile, fields, read_text

MAX_ATOMS = 1000

_CLOSEST = 0.01  # Å
# A symbol, perhaps with a label as in C12, or an atomic number.
_ELEMENT = re.compile(r"([A-Za-z]{1,2})_?\d*|(\d{1,3})", re.ASCII)


class Geometry(NamedTuple):
    elements: list[str]
    positions: NDArray[np.float64]  # [atom, 3]


def read(path: str | os.PathLike[str]) -> Geometry:
    file = read_text(path)
    lines = file.lines()
    first, count = _atom_count(file, next(lines, (1, "")))
    numbers: list[int] = []
    elements, positions = [], []
    for number, content in lines:
        if number == first + 1:  # the title, whatever it looks like
            continue
        if len(numbers) == count:
            raise file.error(
                number,
                f"the file goes on after its {count} atoms. Correct the count; of a "
                "trajectory, keep one frame.",
            )
        record = fields(content)
        if len(record) < 4:
            raise file.error(
                number,
                f"expected an element and three coordinates, got {content[:70]!r}. The file "
                "may be cut short.",
            )
        numbers.append(number)
        elements.append(_element(file, number, record[0]))
        positions.append([file.number(number, field) for field in record[1:4]])
        _require_unambiguous(file, number, content)
    if len(numbers) < count:
        raise file.error(
            first,
            f"{count} atoms are announced, but {len(numbers)} follow the title line. The "
            "file may be cut short, or lack that line, which may be blank.",
        )
    geometry = Geometry(elements, np.array(positions))
    _require_apart(file, numbers, geometry.positions)
    return geometry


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
