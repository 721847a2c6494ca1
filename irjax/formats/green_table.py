"""G(τ) or G(iν) as a table, with or without errors, as Monte Carlo codes write them."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from irjax.formats.table import Table, has_counter, read_table
from irjax.formats.text import read_text

AXES = ("tau", "slice", "frequency", "index")

_VALUES = re.compile(r"^\W*(g|re|im|err|sig|std)", re.I)
_ERROR = re.compile(r"err|std|dev|uncert|±|^\W*[dδ](?:re|im|g(?![a-z]))", re.I)
_IMAGINARY = re.compile(r"(?<![a-z])im(?!p)", re.I)
_TIME = re.compile(r"tau|τ", re.I)
_BETA = re.compile(
    r"(?<!\w)(?:beta|β)\s*+[=:]\s*+(\d++\.?\d*+(?:e[+-]?\d{1,2})?)(?![\w,/*])", re.I
)
# Points are printed to four digits or more.
_PRINTED = 6e-4


class GreenTable(NamedTuple):
    tau: Any  # or else
    n: Any  # the reduced frequencies
    values: Any
    errors: Any  # None, or [part, point]: the real part, and perhaps the imaginary one
    layout: str  # as it was understood


def read(
    path: str | os.PathLike[str],
    beta: float,
    statistics: str,
    axis: str | None = None,
    columns: Sequence[int] | None = None,
    error_columns: Sequence[int] | None = None,
) -> GreenTable:
    """`axis` is what the first column holds. Columns are counted from 1."""
    table, zeta = read_table(read_text(path), _VALUES), int(statistics == "F")
    (_, first), *rest = table.rows
    if rest and len(first) != len(rest[0][1]) and first[0] == str(len(rest)):
        table = replace(table, rows=rest)  # that line counts the others
    numbers, start = table.numbers(may_count=True), 1
    _require_same_beta(table, beta)
    if axis is None and has_counter(numbers) and _is_axis(numbers[:, 1], beta, zeta):
        start = 2
    points = numbers[:, start - 1]
    axis = axis or _axis_of(table, points, beta, zeta, numbers.shape[1] - start)
    in_time = axis in ("tau", "slice")
    tau = _times(table, points, beta, axis) if in_time else None
    n = None if in_time else _frequencies(table, points, beta, zeta, axis)
    if columns is None:
        columns, found = _roles(table, numbers, start, n, zeta)
        error_columns = found if error_columns is None else error_columns
    parts, errors = (_taken(table, numbers, x or ()) for x in (columns, error_columns))
    if n is not None and zeta and len(parts) < 2:
        raise table.file.error(
            None, "a fermionic G(iν) needs its real and its imaginary part."
        )
    values = parts[0] + 1j * parts[1] if len(parts) == 2 and not in_time else parts[0]
    layout = f"{'times' if in_time else 'frequencies'} in column {start}, G in "
    layout += " and ".join(map(str, columns[: 2 - in_time]))
    if error_columns:
        layout += f", errors in {' and '.join(map(str, error_columns[: 2 - in_time]))}"
    errors = _usable_errors(table, errors[: 2 - in_time]) if len(errors) else None
    return GreenTable(tau, n, values, errors, layout)


def _require_same_beta(table: Table, beta: float) -> None:
    if (match := _BETA.search(" ".join(table.header))) and abs(
        float(match[1]) - beta
    ) > 1e-3 * beta:
        raise table.file.error(
            None,
            f"the header says β = {match[1]}, but {beta:g} was given. Correct one of them.",
        )


def _nearest(points: Any, beta: float, zeta: int) -> tuple[Any, Any]:
    """The reduced frequencies, and whether each point is one."""
    x = np.clip(points * beta / np.pi, -1e15, 1e15)
    n = 2 * np.round((x - zeta) / 2) + zeta
    return n.astype(np.int64), np.abs(x - n) <= _PRINTED * np.maximum(np.abs(n), 10)


def _spans_the_period(points: Any, beta: float) -> bool:
    slack = 2 * np.diff(points).max()
    return abs(points[0]) <= slack and -beta * _PRINTED <= beta - points[-1] <= slack


def _is_axis(points: Any, beta: float, zeta: int) -> bool:
    return _nearest(points, beta, zeta)[1].all() or _spans_the_period(points, beta)


def _axis_of(table: Table, points: Any, beta: float, zeta: int, others: int) -> str:
    if others > zeta and _nearest(points, beta, zeta)[1].all():
        return "frequency"
    are_indices = (np.diff(points) == 1).all() and points[0] % 1 == 0
    is_labelled = _TIME.search(" ".join(table.header[-1:]))
    if _spans_the_period(points, beta) and (is_labelled or not are_indices or others < 2):
        return "tau"
    hint = "Check β and the statistics."
    if _nearest(points, beta, 1 - zeta)[1].all():
        hint = f"They are {'bosonic' if zeta else 'fermionic'} frequencies: check which."
    raise table.file.error(
        None,
        f"the first column, from {points[0]:g} to {points[-1]:g}, is neither clearly the "
        f"times from 0 to β = {beta:g}, nor Matsubara frequencies of that β. {hint} Or say "
        "with --axis what it holds: tau, slice (of times), frequency, or index (of those).",
    )


def _times(table: Table, points: Any, beta: float, axis: str) -> Any:
    even = np.linspace(0, 1, len(points) + 1)
    if axis == "slice":
        if (np.diff(points) != 1).any():
            raise table.file.error(
                None, "slices must be numbered in a row, from τ = 0 to β."
            )
        return np.linspace(0, beta, len(points))
    # An even grid is known better than it is printed.
    for grid in (np.linspace(0, 1, len(points)), even[:-1], (even[1:] + even[:-1]) / 2):
        if np.abs(points / beta - grid).max() < min(_PRINTED, 0.1 / len(points)):
            if grid[0] == 0 and grid[-1] < 1:
                table.file.warn(
                    None,
                    f"the last time is {points[-1]:g}, a step short of β. If that is β, "
                    "correct --beta.",
                )
            return beta * grid
    for row in np.flatnonzero(np.abs(points) > beta * (1 + _PRINTED))[:1]:
        raise table.file.error(
            table.rows[row][0], f"τ = {points[row]:g} lies beyond β = {beta:g}. Check β."
        )
    return points.clip(-beta, beta)


def _frequencies(table: Table, points: Any, beta: float, zeta: int, axis: str) -> Any:
    if axis == "index":
        points = (2 * points + zeta) * np.pi / beta
    n, valid = _nearest(points, beta, zeta)
    for row in np.flatnonzero(~valid | (np.diff(n, prepend=n[0] - 2) == 0))[:1]:
        raise table.file.error(
            table.rows[row][0],
            f"this is no new {'fermionic' if zeta else 'bosonic'} frequency at β = "
            f"{beta:g}. Check β and the statistics.",
        )
    return n


def _roles(table: Table, numbers: Any, start: int, n: Any, zeta: int) -> tuple[Any, Any]:
    """The columns of the values, and those of the errors."""
    others = list(range(start + 1, numbers.shape[1] + 1))
    labels = (
        table.labels
        if len(table.labels) == numbers.shape[1]
        else _last_words(table, numbers)
    )

    def is_error(column: int) -> bool:
        x, label = numbers[:, column - 1], labels[column - 1]
        if _ERROR.search(label) or _IMAGINARY.search(label):
            return bool(_ERROR.search(label))
        if column == others[0] or (x < 0).any() or not x.any():
            return False
        if n is None or column != others[1]:
            return True
        # The imaginary part may be positive; but for bosons it is zero at ν = 0.
        return len(others) == 4 and numbers[:, column].min() < 0 if zeta else x[n == 0].any()

    errors = list(filter(is_error, others))
    values = [column for column in others if column not in errors]
    first, *rest = (np.abs(numbers[:, column - 1]).max() for column in values or [1])
    is_plain = (
        1 <= len(values) <= 2 and len(errors) <= len(values) and values[0] == others[0]
    )
    # At times, a further column as large as G is another function, and not its error.
    spare = [*rest, *(np.median(numbers[:, column - 1]) for column in errors)]
    if not is_plain or (n is None and max(spare, default=0) > 0.1 * first):
        raise table.file.error(
            table.rows[0][0],
            f"these {numbers.shape[1]} columns are not clearly one function and its errors. "
            "Choose with --columns and --error-columns.",
        )
    if _IMAGINARY.search(labels[values[0] - 1]):
        if len(values) < 2:
            raise table.file.error(None, "G needs its real part too, and this is only Im G.")
        values, errors = values[::-1], errors[::-1]
    return values, errors


def _last_words(table: Table, numbers: Any) -> list[str]:
    words = re.findall(r'[^\s,;"#!]+', "".join(table.header[-1:]))
    return words if len(words) == numbers.shape[1] else [""] * numbers.shape[1]


def _taken(table: Table, numbers: Any, columns: Sequence[int]) -> Any:
    if len(columns) > 2 or not all(2 <= column <= numbers.shape[1] for column in columns):
        raise table.file.error(
            None,
            f"choose one or two of the columns 2 to {numbers.shape[1]}: the real part, and "
            "perhaps the imaginary one.",
        )
    return numbers[:, [column - 1 for column in columns]].T


def _usable_errors(table: Table, errors: Any) -> Any:
    for row in np.flatnonzero((errors < 0).any(axis=0))[:1]:
        raise table.file.error(
            table.rows[row][0], "an error is negative. Check the columns."
        )
    if not errors.any():
        return None
    if not errors[0].all():
        table.file.warn(
            None, "some errors are zero, and are raised to the smallest of the others."
        )
    return np.maximum(errors, errors[errors > 0].min())
