"""α²F(ω), in the layouts of EPW and Quantum ESPRESSO, or as a plain table."""

import operator
import os
import re
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irjax.formats.table import MEV, Table, read_table
from irjax.formats.text import fields, is_number, read_text

Floats = NDArray[np.float64]

# In meV. No solid has its highest phonon outside this range.
_PLAUSIBLE = 1.0, 1000.0


class Alpha2F(NamedTuple):
    frequencies: Floats  # meV
    values: Floats
    layout: str
    unit: str  # of the file
    unit_source: str
    column: int
    columns: int
    lambda_range: tuple[float, float] | None  # over the columns


class _Layout(NamedTuple):
    name: str
    unit: str | None = None
    lacks_footer: bool = False


def read(path: str | os.PathLike[str], column: int = 1, unit: str | None = None) -> Alpha2F:
    table = read_table(read_text(path))
    layout = _layout_of(table)
    numbers = table.numbers(_lines_per_record(table) if layout.name == "matdyn.x" else 1)
    if layout.lacks_footer and unit is None:
        raise table.file.error(
            table.rows[-1][0],
            f"{layout.name} ends its file with a footer, but here is none, so the file is "
            "cut short. Copy it again; or if the footer was removed on purpose, give unit.",
        )
    unit, source = table.unit(unit, layout.unit, " EPW writes meV, and Elk Ha.")
    omega, spectra = MEV[unit] * numbers[:, 0], numbers[:, 1:].T
    if layout.name == "alpha2f.x":
        spectra = spectra[:1]
    elif _second_half_is_cumulative(table, omega, spectra):
        spectra = spectra[: len(spectra) // 2]
    if not 1 <= _whole(column) <= len(spectra):
        raise table.file.error(
            None,
            f"there is no α²F column {column}. This file has {len(spectra)}, and the first "
            "after the frequencies is column 1.",
        )
    couplings = [float(_cumulative_coupling(omega, values)[-1]) for values in spectra]
    spread = min(couplings), max(couplings)
    omega, values = _stable_part(table, omega, spectra[column - 1])
    _check_plausible(table, omega, values, unit)
    _compare_with_footer(table, column, _cumulative_coupling(omega, values)[-1])
    return Alpha2F(omega, values, layout.name, unit, source, column, len(spectra), spread)


def highest_phonon(omega: Floats, values: Floats) -> float:
    """Where α²F has fallen to a thousandth of its peak."""
    return float(omega[values >= 1e-3 * values.max()][-1])


def _layout_of(table: Table) -> _Layout:
    header, footer = (_words(lines) for lines in (table.header, table.footer))
    epw_footer = "integrated el ph coupling" in footer or "phonon smearing mev" in footer
    if epw_footer or "w mev a2f and integrated" in header:
        return _Layout("EPW", "meV", not epw_footer)
    matdyn_footer = "lambda" in footer and "delta" in footer
    if matdyn_footer or "a2f total" in header:
        return _Layout("matdyn.x", "Ry", "lambda" not in footer)
    if "a2f dos" in header:
        return _Layout("alpha2f.x")
    return _Layout("lambda.x" if "e thz" in header else "table")


def _words(lines: list[str]) -> str:
    return " ".join(re.findall("[a-z0-9]+", " ".join(lines).lower()))


def _lines_per_record(table: Table) -> int:
    """A wrapped record has the frequency and the total on a line, and then the modes."""
    counts = [len(row) for _, row in table.rows]
    return counts.index(2, 1) if counts[0] == 2 and 2 in counts[1:] else 1


def _second_half_is_cumulative(table: Table, omega: Floats, spectra: Floats) -> bool:
    half, header = len(spectra) // 2, _words(table.header)
    if len(spectra) % 2:
        return False
    if "w mev" in header and "integrated" in header + _words(table.footer):
        return True
    expected = np.array([_cumulative_coupling(omega, values) for values in spectra[:half]])
    return bool(np.abs(spectra[half:] - expected).max() < 0.1 * expected.max())


def _cumulative_coupling(omega: Floats, values: Floats) -> Floats:
    density = 2 * values / np.where(omega > 1e-9, omega, np.inf)
    return np.append(0, np.cumsum(np.diff(omega) * (density[1:] + density[:-1]) / 2))


def _whole(column: int) -> int:
    try:
        return operator.index(column)
    except TypeError:
        raise TypeError(f"column must be an integer, got {column!r}.") from None


def _stable_part(table: Table, omega: Floats, values: Floats) -> tuple[Floats, Floats]:
    stable = omega >= 0
    if stable.sum() < 2 or not _cumulative_coupling(omega, values)[-1] > 0:
        raise table.file.error(
            None, "α²F has no positive weight at positive frequencies. Check the column."
        )
    if np.abs(values[~stable]).max(initial=0) > 1e-3 * values.max():
        _warn(table, "α²F at negative frequencies, which are unstable modes, is left out.")
    return omega[stable], values[stable]


def _check_plausible(table: Table, omega: Floats, values: Floats, unit: str) -> None:
    highest = highest_phonon(omega, values)
    if not _PLAUSIBLE[0] <= highest <= _PLAUSIBLE[1]:
        raise table.file.error(
            None,
            f"read in {unit}, the phonons end at {highest:.3g} meV, outside "
            f"{_PLAUSIBLE[0]:g} to {_PLAUSIBLE[1]:g} meV. Check the unit.",
        )
    if values[-1] > 0.25 * values.max():
        _warn(
            table,
            f"α²F ends at {values[-1] / values.max():.0%} of its peak. If the file or its "
            "range of frequencies is cut short, λ and Tc are too low.",
        )


def _compare_with_footer(table: Table, column: int, coupling: float) -> None:
    stated: list[str] = []
    for line, following in zip(table.footer, [*table.footer[1:], ""], strict=False):
        if "integrated el ph" in _words([line]):
            stated = fields(following.replace("#", " "))
        elif _words([line]).startswith("lambda"):
            stated = fields(line.replace("=", " "))[1:2]
    if column <= len(stated) and is_number(stated[column - 1]):
        expected = table.file.number(table.rows[-1][0], stated[column - 1])
        if abs(coupling - expected) > 0.02 * abs(expected):
            _warn(
                table,
                f"the footer states λ = {expected:.4f}, but the table gives {coupling:.4f}. "
                "Lines may be missing.",
            )


def _warn(table: Table, message: str) -> None:
    warnings.warn(f"{table.file.name}: {message}", RuntimeWarning, stacklevel=5)
