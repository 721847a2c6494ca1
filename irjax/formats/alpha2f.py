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
# Programs start at 1e-5 to avoid dividing by 0, and α²F/ω is then noise over nothing. So a
# frequency below this share of its step counts as zero.
NEARLY_ZERO = 0.01

_ALPHA2F = re.compile(
    r"(?<![a-z])(?:a|α|alpha)\W{0,3}(?:2|²|sq)[\W_]{0,3}f|eliashberg", re.I
)
_TRANSPORT = re.compile(r"(?:2|²)\W?f[\W_]{0,2}tr(?![a-z])|(?<![a-z])tr[\W_]a?\^?2", re.I)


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


def read(
    path: str | os.PathLike[str], column: int | None = None, unit: str | None = None
) -> Alpha2F:
    table = read_table(read_text(path), _ALPHA2F)
    layout = _layout_of(table)
    numbers = table.numbers(_lines_per_record(table, layout))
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
    column = _labelled_column(table, len(spectra)) if column is None else column
    if not 1 <= _whole(column) <= len(spectra):
        raise table.file.error(
            None,
            f"there is no α²F column {column}. This file has {len(spectra)}, and the first "
            "after the frequencies is column 1.",
        )
    _require_not_transport(table, column)
    couplings = [float(_cumulative_coupling(omega, values)[-1]) for values in spectra]
    spread = min(couplings), max(couplings)
    omega, values = _stable_part(table, omega, spectra[column - 1])
    _check_plausible(table, omega, values, unit)
    _check_first_point(table, omega, values)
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
    if "abinit package" in header:
        return _Layout("ABINIT", "Ha")
    if "a2f dos" in header:
        return _Layout("alpha2f.x")
    return _Layout("lambda.x" if "e thz" in header else "table")


def _words(lines: list[str]) -> str:
    return " ".join(re.findall("[a-z0-9]+", " ".join(lines).lower()))


def _lines_per_record(table: Table, layout: _Layout) -> int:
    counts = [len(row) for _, row in table.rows]
    if layout.name == "matdyn.x":  # the frequency and the total, and then the modes
        return counts.index(2, 1) if counts[0] == 2 and 2 in counts[1:] else 1
    if layout.name != "EPW" or counts[0] < 11:
        return 1
    # EPW fills each line of a record but the last, which may happen to be full too.
    last = next((i for i, count in enumerate(counts) if count < counts[0]), None)
    if last is not None and counts[: last + 1] == counts[last + 1 : 2 * last + 2]:
        return last + 1
    stated = re.search(r"for (\d{1,4}) smearing", _words(table.header))
    return max(1, (2 * int(stated[1]) + 1) // counts[0]) if stated else 1


def _labelled_column(table: Table, count: int) -> int:
    labels = enumerate(table.labels[1 : count + 1], start=1)
    named = (i for i, x in labels if _ALPHA2F.search(x) and not _TRANSPORT.search(x))
    return next(named, 1)


def _require_not_transport(table: Table, column: int) -> None:
    """EPW writes it in the very layout of α²F, so only its name tells."""
    label = "".join(table.labels[column : column + 1])
    titles = [x for x in table.header if _ALPHA2F.search(x) or _TRANSPORT.search(x)]
    in_title = titles and all(
        _TRANSPORT.search(x) or "transport" in x.lower() for x in titles
    )
    if _TRANSPORT.search(f"{os.path.basename(table.file.name)} {label}") or (
        in_title and not _ALPHA2F.search(label)
    ):
        raise table.file.error(
            None,
            "by its name or header this is the transport function α²F_tr, which gives the "
            "resistivity and not Tc. Use the file of α²F; or if this is it, rename it.",
        )


def _second_half_is_cumulative(table: Table, omega: Floats, spectra: Floats) -> bool:
    half, header = len(spectra) // 2, _words(table.header)
    if len(spectra) % 2:
        return False
    if "w mev" in header and "integrated" in header + _words(table.footer):
        return True
    expected = np.array([_cumulative_coupling(omega, values) for values in spectra[:half]])
    return bool(np.abs(spectra[half:] - expected).max() < 0.1 * expected.max())


def _cumulative_coupling(omega: Floats, values: Floats) -> Floats:
    is_zero = omega <= NEARLY_ZERO * np.diff(omega, append=omega[-1])
    density = 2 * values / np.where(is_zero, np.inf, omega)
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


def _check_first_point(table: Table, omega: Floats, values: Floats) -> None:
    step, total = omega[1] - omega[0], _cumulative_coupling(omega, values)[-1]
    if NEARLY_ZERO * step < omega[0] < step / 4:
        share = step * values[0] / omega[0] / total
        if abs(share) > 0.02:
            _warn(
                table,
                f"the first row alone gives {share:.0%} of λ, since its frequency is so "
                "low. If its α²F is only noise, remove that row.",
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
