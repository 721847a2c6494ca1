"""What the title of an XYZ file may state: the charge, the spin, a cell, the columns."""

import re
from typing import Any, NamedTuple

import numpy as np

from irjax._units import BOHR
from irjax.formats.text import TextFile, fields, is_number

_LONGEST = 10_000
_ENTRY = re.compile(
    r"""\b([a-z]\w*+)"?\s*+[=:]\s*+("[^"]*+"|'[^']*+'|\[[^=]*\]|[^\s,;]++)"""
)
_WITHOUT_SIGN = re.compile(r"\b(charge|chrg|spin|mult|multiplicity)\s+([+-]?\d+)(?![\w./])")
_CHARGE_AND_MULTIPLICITY = re.compile(r"([+-]?[0-6]) ([1-9])")
_CHARGES = ("charge", "total_charge", "net_charge", "tot_charge", "chrg")
_MULTIPLICITIES = ("multiplicity", "spin_multiplicity", "mult")
_SPINS = ("spin", "total_spin", "uhf", "unpaired")


class Title(NamedTuple):
    charge: int | None
    multiplicity: int | None
    spin: int | None  # programs mean 2S or 2S + 1, so the electrons' parity has to tell
    is_bare: bool  # just two numbers, which may be neither
    periods: Any  # the periodic lattice vectors as rows, in Å
    unit: float  # in Å
    columns: dict[str, int]  # the first of each property


def parse(file: TextFile, line: int, text: str) -> Title:
    text = text[:_LONGEST].lower().strip()
    if text.startswith('"') and '""' in text:  # a spreadsheet's cell
        text = text[1:].replace('""', '"')
    entries = dict(_WITHOUT_SIGN.findall(text) + _ENTRY.findall(text))
    entries = {key: value.strip("\"'") for key, value in entries.items()}
    if bare := _CHARGE_AND_MULTIPLICITY.fullmatch(" ".join(fields(text))):
        entries = {"charge": bare[1], "multiplicity": bare[2]}

    def whole_number(names: tuple[str, ...]) -> int | None:
        for name in filter(lambda name: is_number(entries.get(name, "")), names):
            value = file.number(line, entries[name])
            value *= 2 if names is _SPINS and value % 1 == 0.5 else 1  # S itself
            if abs(value - round(value)) < 1e-3 and abs(value) < 1e4:
                return round(value)
            file.warn(line, f"{name} = {value:g} is not a whole number, and is ignored.")
        return None

    stated_unit = entries.get("units", entries.get("unit", ""))
    unit = BOHR if re.fullmatch(r"bohrs?|a\.?u\.?", stated_unit) else 1.0
    if unit == 1 and re.search(r"\bbohrs?\b", text) and not re.search("angstr|å", text):
        file.warn(
            line, "the coordinates are read in Å. If they are in bohr, say units=bohr."
        )
    return Title(
        whole_number(_CHARGES),
        whole_number(_MULTIPLICITIES),
        whole_number(_SPINS),
        is_bare=bare is not None,
        periods=unit * _periods(file, line, entries),
        unit=unit,
        columns=_columns(entries.get("properties", "")),
    )


def _periods(file: TextFile, line: int, entries: dict[str, str]) -> Any:
    """In extended XYZ, a lattice is periodic unless pbc says otherwise."""
    periodic = [word[0] in "t1" for word in re.findall(r"\w+", entries.get("pbc", "t"))]
    words = re.findall(r"[^\s,\[\]]+", entries.get("lattice", entries.get("cell", "")))
    if not any(periodic) or not (words and is_number(words[0])):
        return np.zeros((0, 3))
    if len(words) != 9 or len(periodic) not in (1, 3):
        raise file.error(
            line,
            "a lattice needs nine numbers, and pbc three flags. For a molecule, say "
            'pbc="F F F".',
        )
    cell = np.reshape([file.number(line, word) for word in words], (3, 3))
    return cell[np.array(periodic) & cell.any(axis=1)]


def _columns(properties: str) -> dict[str, int]:
    found, start = {}, 0
    for name, width in re.findall(r"(?:^|:)(\w+):[sril]:(\d{1,3})", properties):
        found[name], start = start, start + int(width)
    species = found.get("species", found.get("z", 0))
    return {"pos": 1} | found | {"species": species}
