"""FCIDUMP: a namelist, then lines `value i j k l` in chemists' notation."""

import itertools
import os
from array import array
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irjax.formats import fcidump_spins as spins
from irjax.formats.fcidump_header import MAX_ORBITALS, Lines, read_layout
from irjax.formats.text import TextFile, fields, read_text

# Copies of one integral may differ by the writer's rounding, and no more.
_REPEAT_TOLERANCE = 1e-7


class Fcidump(NamedTuple):
    """If the spins have different orbitals, h has a spin axis first, and v has two."""

    h: NDArray[np.float64]
    v: NDArray[np.float64]
    n_electrons: int | tuple[int, int]  # a pair, unless it is a restricted closed shell
    constant: float


def read(path: str | os.PathLike[str]) -> Fcidump:
    """The integrals, with all their symmetric copies."""
    file = read_text(path)
    lines = file.lines()
    layout = read_layout(file, lines)
    numbers, values, indices = _read_records(file, lines, layout.listed)
    _require_known_patterns(file, numbers, indices)
    _require_complete(file, numbers, indices)
    absent = np.setdiff1d(np.arange(1, layout.listed + 1), indices)
    if absent.size:
        raise file.error(
            None,
            f"orbital {absent[0]} has no integrals, though NORB = {layout.listed}. Correct "
            "NORB, or list the orbital's energy in h even if it is zero.",
        )
    if layout.dialect == "blocks":
        numbers, values, indices = spins.from_blocks(file, numbers, values, indices)
    count = 1 if layout.dialect == "restricted" else 2
    if count == 2:
        spins.require_conserved(file, numbers, indices)

    def distinct(used: int) -> tuple[Any, Any, Any]:
        """The values of the records with so many indices, their orbitals and spins."""
        kind = np.count_nonzero(indices, axis=1) == used
        value, index = _distinct(file, numbers[kind], values[kind], indices[kind])
        return value, *np.divmod(index, count)

    n = layout.listed // 2 if layout.dialect == "spin orbitals" else layout.listed
    h, v = np.zeros((count, n, n)), np.zeros((count, count, n, n, n, n))
    value, (i, j, _, _), (s, _, _, _) = distinct(2)
    h[s, i, j] = h[s, j, i] = value
    value, (i, j, k, l), (s, _, t, _) = distinct(4)
    for (p, q), (r, u) in itertools.product([(i, j), (j, i)], [(k, l), (l, k)]):
        v[s, t, p, q, r, u] = v[t, s, r, u, p, q] = value

    constant, pair = float(distinct(0)[0][0]), (layout.up, layout.down)
    if count == 2:
        return Fcidump(h, v, pair, constant)
    return Fcidump(h[0], v[0, 0], sum(pair) if layout.up == layout.down else pair, constant)


def _read_records(file: TextFile, lines: Lines, n: int) -> tuple[Any, Any, Any]:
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


def _require_known_patterns(file: TextFile, numbers: Any, indices: Any) -> None:
    used = np.count_nonzero(indices, axis=1)
    unknown = (used == 3) | ((indices > 0) != (np.arange(4) < used[:, None])).any(axis=1)
    if unknown.any():
        raise file.error(
            numbers[unknown][0],
            "the indices must be 'i j k l', 'i j 0 0', 'i 0 0 0' or '0 0 0 0', with "
            "orbitals counted from 1.",
        )


def _require_complete(file: TextFile, numbers: Any, indices: Any) -> None:
    # Writers put these last, so a file that lacks them has lost its end.
    last = numbers[-1] if len(numbers) else None
    used = np.count_nonzero(indices, axis=1)
    if 2 not in used:
        raise file.error(
            last,
            "the file ends without one-electron integrals ('value i j 0 0'). It is "
            "probably cut short; write or copy it again.",
        )
    if 0 not in used:
        raise file.error(
            last,
            "the file ends without the constant ('value 0 0 0 0'). It is probably cut "
            "short; if it is whole, add the line '0.0 0 0 0 0'.",
        )


def _distinct(file: TextFile, numbers: Any, values: Any, indices: Any) -> tuple[Any, Any]:
    """One value for each set of equivalent integrals, with its zero-based indices."""
    base = 2 * MAX_ORBITALS + 1
    pairs = np.sort(indices.reshape(-1, 2, 2), axis=2) @ [base, 1]
    keys = np.sort(pairs, axis=1) @ [base**2, 1]
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    conflict = np.abs(values - values[first][group]) > _REPEAT_TOLERANCE
    if conflict.any():
        record = np.argmax(conflict)
        raise file.error(
            numbers[record],
            f"this contradicts line {numbers[first[group[record]]]}, which gives the same "
            "integral. The orbitals must be real; if each spin has its own, add IUHF=1.",
        )
    return values[first], (indices[first] - 1).T
