"""Wannier90's input file, `.win`: the cell, the atoms and a few keywords."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irjax._units import BOHR
from irjax.formats.elements import SYMBOLS
from irjax.formats.text import TextFile, fields, read_text

EMPTY_SITE = "X"

_MARKER = re.compile(r"(begin|end)[\s:=]*(\w+)", re.I)
_KEYWORD = re.compile(r"(\w+)[\s:=]+(.*)")
_UNITS = {"ang": 1.0, "angstrom": 1.0, "angstroms": 1.0, "bohr": BOHR}

Line = tuple[int, str]


class Input(NamedTuple):
    cell: NDArray[np.float64]  # lattice vectors as rows, in Å
    labels: list[str]
    elements: list[str]
    positions: NDArray[np.float64]  # [atom, 3], in Å
    num_wann: int | None
    mp_grid: tuple[int, ...] | None
    fermi_energy: float | None
    translate_home_cell: bool


def read(path: str | os.PathLike[str]) -> Input:
    file = read_text(path)
    keywords, blocks = _sections(file)

    def value(name: str) -> Line | None:
        first, *others = keywords.get(name, [None])
        for number, text in others:
            if text != first[1]:
                raise file.error(number, f"{name} was set on line {first[0]}. Remove one.")
        return first

    if _logical(file, value("spinors")):
        raise file.error(
            keywords["spinors"][0][0],
            "spinor Wannier functions are not supported. Make a collinear calculation, with "
            "one run of Wannier90 for each spin.",
        )
    cell = _cell(file, blocks)
    size, fermi = _whole_numbers(file, value("num_wann"), 1), value("fermi_energy")
    return Input(
        cell,
        *_atoms(file, blocks, cell),
        num_wann=size[0] if size else None,
        mp_grid=_whole_numbers(file, value("mp_grid"), 3),
        fermi_energy=file.number(*fermi) if fermi else None,
        translate_home_cell=_logical(file, value("translate_home_cell")),
    )


def coordinates(file: TextFile, number: int, content: str, skip: int = 0) -> list[float]:
    """Three numbers, after `skip` labels."""
    record = fields(content)
    if len(record) != skip + 3:
        raise file.error(
            number,
            f"expected {'a label and ' * skip}three coordinates with decimal points, got "
            f"{content[:70]!r}.",
        )
    return [file.number(number, field) for field in record[skip:]]


def _sections(file: TextFile) -> tuple[dict[str, Any], dict[str, list[Line]]]:
    """The lines of each keyword, and of each block; those of a block start with `begin`."""
    keywords: dict[str, list[Line]] = {}
    blocks: dict[str, list[Line]] = {}
    block = None
    for number, content in file.lines():
        marker = _MARKER.fullmatch(" ".join(fields(content)))
        word, name = (marker[1].lower(), marker[2].lower()) if marker else (None, None)
        if block is not None and word is None:
            blocks[block].append((number, content))
        elif block is not None:
            if (word, name) != ("end", block):
                raise file.error(number, f"expected 'end {block}' before this line.")
            block = None
        elif word == "begin" and name:
            if name in blocks:
                raise file.error(number, f"this is a second block {name}. Remove one.")
            block, blocks[name] = name, [(number, content)]
        elif keyword := _KEYWORD.fullmatch(content):
            keywords.setdefault(keyword[1].lower(), []).append((number, keyword[2]))
    if block is not None:
        raise file.error(
            blocks[block][0][0], f"'end {block}' is missing. The file may be cut short."
        )
    return keywords, blocks


def _cell(file: TextFile, blocks: dict[str, list[Line]]) -> Any:
    if "unit_cell_cart" not in blocks:
        raise file.error(
            None, "there is no block unit_cell_cart. Give the input file of Wannier90."
        )
    (start, _), *rows = blocks["unit_cell_cart"]
    unit, rows = _unit_and_rows(file, rows)
    cell = unit * np.array([coordinates(file, *row) for row in rows])
    if len(cell) != 3 or np.linalg.cond(cell) > 1e6:
        raise file.error(start, "the cell must have three independent lattice vectors.")
    return cell


def _atoms(file: TextFile, blocks: dict[str, list[Line]], cell: Any) -> tuple[Any, Any, Any]:
    present = [name for name in ("atoms_frac", "atoms_cart") if name in blocks]
    if len(present) != 1:
        raise file.error(None, "there must be one block atoms_frac or atoms_cart.")
    (start, _), *rows = blocks[present[0]]
    if present == ["atoms_cart"]:
        unit, rows = _unit_and_rows(file, rows)
        cell = unit * np.eye(3)
    if not rows:
        raise file.error(start, "this block must list the atoms, but is empty.")
    positions = np.array([coordinates(file, *row, skip=1) for row in rows]) @ cell
    labels = {number: fields(text)[0] for number, text in rows}
    return list(labels.values()), [_element(file, *x) for x in labels.items()], positions


def _unit_and_rows(file: TextFile, rows: list[Line]) -> tuple[float, list[Line]]:
    if not rows or len(fields(rows[0][1])) != 1:
        return 1.0, rows
    number, (word,) = rows[0][0], fields(rows[0][1])
    if word.lower() not in _UNITS:
        raise file.error(number, f"the unit must be ang or bohr, not {word[:40]!r}.")
    return _UNITS[word.lower()], rows[1:]


def _element(file: TextFile, number: int, label: str) -> str:
    """Fe from Fe, FE2, Fe_up or Feup; O from O1 or OA."""
    known = (*SYMBOLS, EMPTY_SITE)
    if label[:2].capitalize() in known:
        return label[:2].capitalize()
    if label[0].upper() in known and not label[1:2].islower():
        return label[0].upper()
    raise file.error(
        number,
        f"{label[:40]!r} is an unknown element. Start the label with a chemical symbol, as "
        f"in Fe or Fe2, or call an empty site {EMPTY_SITE}.",
    )


def _whole_numbers(file: TextFile, line: Line | None, count: int) -> tuple[int, ...] | None:
    if line is None:
        return None
    values = [file.number(line[0], field) for field in fields(line[1])]
    if len(values) != count or any(x < 1 or x % 1 for x in values):
        raise file.error(
            line[0],
            f"expected {count} positive whole number{'s' * (count > 1)}, got "
            f"{line[1][:40]!r}.",
        )
    return tuple(map(int, values))


def _logical(file: TextFile, line: Line | None) -> bool:
    word = line[1].lower().strip(". ") if line else "f"
    if line and word not in ("t", "true", "f", "false"):
        raise file.error(line[0], f"expected true or false, got {line[1][:40]!r}.")
    return word[0] == "t"
