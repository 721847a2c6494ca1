"""Wannier90's input file, `.win`: the cell, the atoms and a few keywords."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irjax._units import BOHR
from irjax.formats.elements import SYMBOLS
from irjax.formats.text import TextFile, fields, is_number, read_text
from irjax.formats.wannier_projections import sites_of

EMPTY_SITE = "X"
MAX_ATOMS = 2000

_FARTHEST = 1e6
_MARKER = re.compile(r'"?(begin|end)(.*)', re.I)
_USED_BLOCKS = ("unit_cell_cart", "atoms_frac", "atoms_cart", "projections")
_KEYWORD = re.compile(r"(\w++)[\s:=]++(.*)")
_REPEATED = re.compile(r"(\d{1,2})\*([^*^]+)")
_ODD_EXPONENT = re.compile(r"(?<=[\d.])(?:[qQ]|(?=[+-]))")
_EMPTY = re.compile(r"vac|ghost|empty|bq", re.I)

Line = tuple[int, str]


class Input(NamedTuple):
    cell: NDArray[np.float64]  # lattice vectors as rows, in Å
    labels: list[str]
    elements: list[str]
    positions: NDArray[np.float64]  # [atom, 3], in Å; there may be none
    num_wann: int | None = None
    mp_grid: tuple[int, ...] | None = None
    fermi_energy: float | None = None
    translate_home_cell: bool = False
    projections: Any = None  # the site of each function, in Å, if the block tells
    localises: bool = True
    # If H is written for functions that were moved into one cell: its fractional centre.
    translation_centre: Any = None


def read(path: str | os.PathLike[str]) -> Input:
    file = read_text(path)
    keywords, blocks = _sections(file)

    def value(name: str) -> Line | None:
        first, *others = keywords.get(name, [None])
        for number, text in others:
            if text != first[1]:
                raise file.error(number, f"{name} was set on line {first[0]}. Remove one.")
        return first

    def last(name: str) -> str:
        """Of a keyword whose faults need not stop the reading."""
        return keywords.get(name, [(0, "")])[-1][1].lower()

    if _logical(file, value("spinors")):
        raise file.error(
            keywords["spinors"][0][0],
            "spinor Wannier functions are not supported. Make a collinear calculation, with "
            "one run of Wannier90 for each spin.",
        )
    cell = _cell(file, blocks)
    labels, elements, positions = _atoms(file, blocks, cell)
    size, fermi = _whole_numbers(file, value("num_wann"), 1), value("fermi_energy")
    projections = [text for _, text in blocks.get("projections", [])[1:]]

    centre = None
    if "t" in last("transport") or (
        "t" in last("bands_plot") and "cut" in last("bands_plot_mode")
    ):
        if line := value("translation_centre_frac"):
            centre = np.array(coordinates(file, *line))
        elif labels:
            centre = positions.mean(axis=0) @ np.linalg.inv(cell)
    return Input(
        cell,
        labels,
        elements,
        positions,
        num_wann=size[0] if size else None,
        mp_grid=_whole_numbers(file, value("mp_grid"), 3),
        fermi_energy=_numbers(file, fermi, 1, "one number")[0] if fermi else None,
        translate_home_cell=_logical(file, value("translate_home_cell")),
        projections=sites_of(
            projections, last("select_projections"), cell, labels, positions
        ),
        localises=fields(last("num_iter"))[:1] != ["0"],
        translation_centre=centre,
    )


def coordinates(file: TextFile, number: int, content: str, skip: int = 0) -> list[float]:
    """Three numbers, after `skip` labels."""
    what = f"{'a label and ' * skip}three coordinates with decimal points"
    values = _numbers(file, (number, content), 3, what, skip)
    if max(map(abs, values)) > _FARTHEST:
        raise file.error(number, f"coordinates are limited to {_FARTHEST:g}. Check them.")
    return values


def _numbers(
    file: TextFile, line: Line, count: int, what: str, skip: int = 0
) -> list[float]:
    """As Fortran reads a list: 2*0 is two zeros, and the rest of the line is ignored."""
    number, content = line
    words: list[str] = []
    for word in fields(content)[skip : skip + count + 1]:
        repeated = _REPEATED.fullmatch(word)
        words += [repeated[2]] * int(repeated[1]) if repeated else [word]
    # "2,5 0 0" is no list with a column to spare.
    has_decimal_comma = ";" not in content and re.search(r"(?<![.\d])\d++,\d", content)
    is_list = len(content.split()) == 1 and count > 1
    if len(words) < count or (len(words) > count and has_decimal_comma and not is_list):
        raise file.error(number, f"expected {what}, got {content[:70]!r}.")
    plain = (
        x if is_number(x) else _ODD_EXPONENT.sub("e", x, count=1) for x in words[:count]
    )
    return [file.number(number, word) for word in plain]


def _sections(file: TextFile) -> tuple[dict[str, Any], dict[str, list[Line]]]:
    """The lines of each keyword, and of each block; those of a block start with `begin`."""
    keywords: dict[str, list[Line]] = {}
    blocks: dict[str, list[Line]] = {}
    block = None
    for number, content in file.lines():
        word, name = _marker(content, block)
        if block is not None and word is None:
            blocks[block].append((number, content))
        elif block is not None:
            if (word, name) != ("end", block):
                raise file.error(number, f"expected 'end {block}' before this line.")
            block = None
        elif word == "begin":
            if name in blocks and name in _USED_BLOCKS:
                raise file.error(number, f"this is a second block {name}. Remove one.")
            block, blocks[name] = name, [(number, content)]
        elif keyword := _KEYWORD.fullmatch(content):
            keywords.setdefault(keyword[1].lower(), []).append((number, keyword[2]))
    if block is not None:
        raise file.error(
            blocks[block][0][0], f"'end {block}' is missing. The file may be cut short."
        )
    return keywords, blocks


def _marker(content: str, block: str | None) -> tuple[str | None, str]:
    """Wannier90 asks only that the line start with begin or end, and hold the name."""
    if not (marker := _MARKER.fullmatch(content)):
        return None, ""
    word, rest = marker[1].lower(), marker[2].lower()
    names = [name for name in (block, *_USED_BLOCKS) if name and name in rest]
    if not names and word == "begin":
        names = re.findall(r"[a-z]\w*", rest)
    return (word, names[0]) if names else (None, "")


def _cell(file: TextFile, blocks: dict[str, list[Line]]) -> Any:
    if "unit_cell_cart" not in blocks:
        raise file.error(
            None, "there is no block unit_cell_cart. Give the input file of Wannier90."
        )
    (start, _), *rows = blocks["unit_cell_cart"]
    unit, rows = _unit_and_rows(file, rows)
    cell = unit * np.array([coordinates(file, *row) for row in rows])
    if len(cell) != 3 or not np.linalg.cond(cell) < 1e6:
        raise file.error(start, "the cell must have three independent lattice vectors.")
    return cell


def _atoms(file: TextFile, blocks: dict[str, list[Line]], cell: Any) -> tuple[Any, Any, Any]:
    present = [name for name in ("atoms_frac", "atoms_cart") if name in blocks]
    if len(present) > 1:
        raise file.error(None, "there must be one block atoms_frac or atoms_cart, not both.")
    rows = blocks[present[0]][1:] if present else []
    if present == ["atoms_cart"]:
        unit, rows = _unit_and_rows(file, rows)
        cell = unit * np.eye(3)
    if len(rows) > MAX_ATOMS:
        raise file.error(rows[MAX_ATOMS][0], f"a cell is limited to {MAX_ATOMS} atoms.")
    positions = np.reshape([coordinates(file, *row, skip=1) for row in rows], (-1, 3)) @ cell
    labels = [fields(text)[0].strip("'") for _, text in rows]
    return labels, list(map(_element, labels)), positions


def _unit_and_rows(file: TextFile, rows: list[Line]) -> tuple[float, list[Line]]:
    words = fields(rows[0][1].lower()) if rows else []
    if not words or any(is_number(word) or "*" in word for word in words):
        return 1.0, rows
    for name, unit in (("ang", 1.0), ("bohr", BOHR)):
        if name in rows[0][1].lower():
            return unit, rows[1:]
    raise file.error(rows[0][0], f"the unit must be ang or bohr, not {rows[0][1][:40]!r}.")


def _element(label: str) -> str:
    """Fe from Fe, FE2, Fe_up, Feup or 26; O from O1 or Ow. Other letters are kept."""
    if _EMPTY.match(label):
        return EMPTY_SITE
    letters = re.match("[A-Za-z]*", label)[0]  # type: ignore[index]
    numbered = {str(z): symbol for z, symbol in enumerate(SYMBOLS, start=1)}
    guesses = letters[:2].capitalize(), letters[:1].upper(), numbered.get(label)
    known = (x for x in guesses if x and x in (*SYMBOLS, EMPTY_SITE))
    return next(known, letters.capitalize() or EMPTY_SITE)


def _whole_numbers(file: TextFile, line: Line | None, count: int) -> tuple[int, ...] | None:
    if line is None:
        return None
    what = f"{count} positive whole number{'s' * (count > 1)}"
    values = _numbers(file, line, count, what)
    if any(not 1 <= x <= _FARTHEST or x % 1 for x in values):
        raise file.error(line[0], f"expected {what}, got {line[1][:40]!r}.")
    return tuple(map(int, values))


def _logical(file: TextFile, line: Line | None) -> bool:
    """For Wannier90, any t makes it true, and any f false."""
    word = "".join(fields(line[1].lower())[:1]) if line else "f"
    if line and not {"t", "f"} & set(word):
        raise file.error(line[0], f"expected true or false, got {line[1][:40]!r}.")
    return "t" in word
