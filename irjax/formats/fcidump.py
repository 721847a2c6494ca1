"""FCIDUMP: a namelist, then lines `value i j k l` in chemists' notation."""

import itertools
import os
import re
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irjax.formats.text import TextFile, fields, read_text

MAX_ORBITALS = 128

_MAX_HEADER_LINES = 1000
_START = re.compile(r"[&$]\s*FCI\b", re.I)
_END = re.compile(r"[&$]\s*END\b|/(?=[\s,;\"]*$)", re.I)
_KEY = re.compile(r"([A-Z]\w*)\s*=[\s,;\"]*([^\s,;\"]*)")
# Copies of one integral may differ by the writer's rounding, and no more.
_REPEAT_TOLERANCE = 1e-7

_Lines = Iterator[tuple[int, str]]


class Fcidump(NamedTuple):
    h: NDArray[np.float64]
    v: NDArray[np.float64]
    n_electrons: int
    constant: float


def read(path: str | os.PathLike[str]) -> Fcidump:
    """The integrals of a closed-shell system, with all their symmetric copies."""
    file = read_text(path)
    lines = file.lines()
    n, n_electrons = _closed_shell_sizes(file, _read_header(file, lines))
    numbers, values, indices = _read_records(file, lines, n)

    used = indices > 0
    two_body, constant = used.all(axis=1), ~used.any(axis=1)
    one_body = (used == [True, True, False, False]).all(axis=1)
    orbital_energy = (used == [True, False, False, False]).all(axis=1)
    unknown = ~(two_body | one_body | orbital_energy | constant)
    if unknown.any():
        raise file.error(
            numbers[unknown][0],
            "the indices must be 'i j k l', 'i j 0 0', 'i 0 0 0' or '0 0 0 0', with "
            "orbitals counted from 1.",
        )
    _require_complete(file, numbers, one_body, constant)
    absent = np.setdiff1d(np.arange(1, n + 1), indices)
    if absent.size:
        raise file.error(
            None,
            f"orbital {absent[0]} has no integrals, though NORB = {n}. Correct NORB, or "
            "list the orbital's energy in h even if it is zero.",
        )

    def distinct(kind: Any) -> tuple[Any, Any]:
        return _distinct(file, numbers[kind], values[kind], indices[kind])

    h, v = np.zeros((n, n)), np.zeros((n, n, n, n))
    value, (i, j, _, _) = distinct(one_body)
    h[i, j] = h[j, i] = value
    value, (i, j, k, l) = distinct(two_body)
    for (p, q), (r, s) in itertools.product([(i, j), (j, i)], [(k, l), (l, k)]):
        v[p, q, r, s] = v[r, s, p, q] = value
    return Fcidump(h, v, n_electrons, float(distinct(constant)[0][0]))


def _header_text(file: TextFile, lines: _Lines) -> tuple[int, str]:
    """The namelist's first line number and its text. Anything before it is a title."""
    for number, content in lines:
        if start := _START.search(content):
            first = number
            break
    else:
        raise file.error(None, "there is no '&FCI' header, so this is not an FCIDUMP.")

    text, previous = "", first
    namelist = itertools.chain([(first, content[start.end() :])], lines)
    for number, content in itertools.islice(namelist, _MAX_HEADER_LINES):
        end = _END.search(content)
        text += "\n" * (number - previous) + content[: end.start() if end else None]
        previous = number
        if end:
            return first, text.upper()
    raise file.error(first, "the header never ends. Close it with a line '&END'.")


def _read_header(file: TextFile, lines: _Lines) -> dict[str, tuple[int, str]]:
    """Each key's line and first value."""
    first, text = _header_text(file, lines)
    header: dict[str, tuple[int, str]] = {}
    for match in _KEY.finditer(text):
        line, (key, value) = first + text.count("\n", 0, match.start()), match.groups()
        if header.setdefault(key, (line, value))[1] != value:
            raise file.error(line, f"{key} is given twice, with two values. Keep one.")
    return header


def _closed_shell_sizes(
    file: TextFile, header: dict[str, tuple[int, str]]
) -> tuple[int, int]:
    def integer(key: str) -> int:
        if key not in header:
            raise file.error(None, f"the header has no {key}. Add it after '&FCI'.")
        line, value = header[key]
        if not re.fullmatch(r"[+-]?\d{1,18}", value):
            raise file.error(line, f"{key} must be an integer, got {value[:40]!r}.")
        return int(value)

    for key in ("UHF", "IUHF", "TREL"):
        line, value = header.get(key, (0, "0"))
        if value.strip(".") not in ("0", "F", "FALSE"):
            raise file.error(
                line,
                f"{key}={value} marks integrals over spin orbitals, which are not "
                "supported. Write the file from a restricted (RHF) calculation.",
            )
    n, n_electrons = integer("NORB"), integer("NELEC")
    if not 1 <= n <= MAX_ORBITALS:
        raise file.error(
            header["NORB"][0],
            f"NORB = {n} is outside the supported range, 1 to {MAX_ORBITALS}. Use a "
            "smaller basis set or an active space.",
        )
    if not 0 <= n_electrons <= 2 * n:
        raise file.error(
            header["NELEC"][0],
            f"{n} orbitals cannot hold NELEC = {n_electrons} electrons. Correct the header.",
        )
    spin = integer("MS2") if "MS2" in header else 0
    if spin or n_electrons % 2:
        raise file.error(
            header["MS2" if spin else "NELEC"][0],
            f"NELEC = {n_electrons} with MS2 = {spin} is an open shell. Only closed "
            "shells are supported: an even NELEC, and MS2 = 0.",
        )
    return n, n_electrons


def _read_records(file: TextFile, lines: _Lines, n: int) -> tuple[Any, Any, Any]:
    """Line numbers, values and indices[record, 4]."""
    numbers, values, indices = array("q"), array("d"), array("q")
    orbitals = {str(index): index for index in range(n + 1)}
    for number, content in lines:
        record = fields(content)
        if len(record) != 5:
            raise file.error(
                number,
                f"expected a real value and four indices, got {content[:70]!r}. The "
                "file is damaged or cut short; write it again.",
            )
        numbers.append(number)
        values.append(file.number(number, record[0]))
        for field in record[1:]:
            index = orbitals[field] if field in orbitals else file.number(number, field)
            if not (0 <= index <= n and index == int(index)):
                raise file.error(
                    number,
                    f"the index {field[:40]} is not a whole number from 0 to NORB = {n}. "
                    "Check NORB, or write the file again.",
                )
            indices.append(int(index))
    return np.array(numbers), np.array(values), np.array(indices).reshape(-1, 4)


def _require_complete(file: TextFile, numbers: Any, one_body: Any, constant: Any) -> None:
    # Writers put these last, so a file that lacks them has lost its end.
    last = numbers[-1] if len(numbers) else None
    if not one_body.any():
        raise file.error(
            last,
            "the file ends without one-electron integrals ('value i j 0 0'). It is "
            "probably cut short; write or copy it again.",
        )
    if not constant.any():
        raise file.error(
            last,
            "the file ends without the constant ('value 0 0 0 0'). It is probably cut "
            "short; if it is whole, add the line '0.0 0 0 0 0'.",
        )


def _distinct(file: TextFile, numbers: Any, values: Any, indices: Any) -> tuple[Any, Any]:
    """One value for each set of equivalent integrals, with its zero-based indices."""
    pairs = np.sort(indices.reshape(-1, 2, 2), axis=2) @ [MAX_ORBITALS + 1, 1]
    keys = np.sort(pairs, axis=1) @ [(MAX_ORBITALS + 1) ** 2, 1]
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    conflict = np.abs(values - values[first][group]) > _REPEAT_TOLERANCE
    if conflict.any():
        record = np.argmax(conflict)
        raise file.error(
            numbers[record],
            f"this contradicts line {numbers[first[group[record]]]}, which gives the same "
            "integral. The file must hold one set of real, restricted orbitals.",
        )
    return values[first], (indices[first] - 1).T
