"""The lines `value i j k l` of an FCIDUMP, with real or complex values."""

import re
from typing import Any, NamedTuple

import numpy as np

from irjax.formats.text import LARGEST, TextFile, contents, fields, plain_table

_AGAIN = "The file is damaged or cut short; write it again."
_FORTRAN_PAIR = re.compile(r'"?\(([^(),]*),([^(),]*)\)(.*)')
_PYTHON_PAIR = re.compile(
    r"\(?((?:[^\s()]*?[\d.](?=[+-]))?)([+-]?[\d.]++(?:e[+-]?\d+)?)j\)?(.*)"
)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[ED][+-]?\d+)?", re.I)
_PLAIN_PAIRS = str.maketrans("(,)", "   ")


class Records(NamedTuple):
    lines: Any
    values: Any  # complex
    indices: Any  # [record, 4], counted from 1

    @property
    def used(self) -> Any:
        """How many indices each has."""
        return np.count_nonzero(self.indices, axis=1)

    def where(self, chosen: Any) -> "Records":
        return Records(*(column[chosen] for column in self))


def read_records(file: TextFile, after: int, orbitals: int) -> Records:
    parts = [
        Records(np.zeros(0, np.int32), np.zeros(0, complex), np.zeros((0, 4), np.int16))
    ]
    columns = None  # those of the first record; a sixth elsewhere is damage
    for first, lines in file.blocks(after):
        if columns is None:
            columns = next((len(_fields(x)[0]) for _, x in contents(first, lines)), None)
        numbers, table = _table(file, first, lines, columns or 5)
        indices = table[:, -4:]
        wrong = (indices != np.rint(indices)) | (indices < 0) | (indices > orbitals)
        for row, column in np.argwhere(wrong)[:1]:
            raise file.error(
                numbers[row],
                f"the index {indices[row, column]:g} is not a whole number from 0 to NORB = "
                f"{orbitals}. Check NORB, or write the file again.",
            )
        for row, _ in np.argwhere(np.abs(table) > LARGEST)[:1]:
            raise file.error(numbers[row], f"values are limited to {LARGEST:g}. {_AGAIN}")
        values = table[:, 0] + 1j * (table[:, 1] if table.shape[1] == 6 else 0)
        parts.append(Records(numbers.astype(np.int32), values, indices.astype(np.int16)))
    records = Records(*map(np.concatenate, zip(*parts, strict=True)))
    _require_known_patterns(file, records)
    return records


def _table(file: TextFile, first: int, lines: list[str], columns: int) -> tuple[Any, Any]:
    """The line numbers, and [record, column]."""
    plain, types = lines, "f8," * max(1, columns - 4) + "i4,i4,i4,i4"
    text = "\n".join(lines)
    if any(letter in text for letter in "Dd("):
        text = text.replace("D", "E").replace("d", "e")
        if text.count("(") == text.count(",") == text.count(")") == len(lines):
            text = text.translate(_PLAIN_PAIRS)
        plain = text.split("\n")
    table = plain_table(plain, types)
    if table is not None and table.shape[1] == columns and columns in (5, 6):
        return first + np.arange(len(lines)), table
    rows = [[n, *_row(file, n, content, columns)] for n, content in contents(first, lines)]
    table = np.reshape(rows, (-1, 7))
    return table[:, 0].astype(int), table[:, 1:]


def _row(file: TextFile, number: int, content: str, columns: int) -> list[float]:
    record, is_pair = _fields(content)
    if len(record) == 5 and not is_pair:
        record.insert(1, "0")
    elif len(record) != 6 or not (is_pair or columns == 6):
        raise file.error(
            number, f"expected a value and four indices, got {content[:70]!r}. {_AGAIN}"
        )
    return [file.number(number, field) for field in record]


def _fields(content: str) -> tuple[list[str], bool]:
    """And whether the first two are marked as the parts of one number."""
    if pair := _FORTRAN_PAIR.fullmatch(content) or _PYTHON_PAIR.fullmatch(content[:200]):
        return [pair[1].strip() or "0", pair[2].strip(), *fields(pair[3])], True
    value, *indices = content.split()
    if len(indices) == 4 and _DECIMAL_COMMA.fullmatch(value):
        return [value.replace(",", "."), *indices], False
    return fields(content), False


def _require_known_patterns(file: TextFile, records: Records) -> None:
    used = records.used
    gaps = ((records.indices > 0) != (np.arange(4) < used[:, None])).any(axis=1)
    for line in records.lines[(used == 3) | gaps][:1]:
        raise file.error(
            line,
            "the indices must be 'i j k l', 'i j 0 0', 'i 0 0 0' or '0 0 0 0', with "
            "orbitals counted from 1.",
        )
