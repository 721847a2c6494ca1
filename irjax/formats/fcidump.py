"""FCIDUMP: a namelist, then lines `value i j k l` in chemists' notation."""

import os
from typing import Any, NamedTuple

import numpy as np

from irjax.formats import fcidump_spins as spins
from irjax.formats.fcidump_classes import ROUNDING, classes_of, fill, with_twins
from irjax.formats.fcidump_header import Layout, read_layout, require_few_if_complex
from irjax.formats.fcidump_records import Records, read_records
from irjax.formats.fcidump_symmetry import symmetry_of
from irjax.formats.text import TextFile, read_text


class Fcidump(NamedTuple):
    """If the spins have different orbitals, h has a spin axis first, and v has two."""

    h: Any
    v: Any  # complex, unless the symmetry is eightfold
    n_electrons: int | tuple[int, int]  # a pair, unless it is a restricted closed shell
    constant: float


class Assumptions(NamedTuple):
    symmetry: int
    reason: str
    spin_orbitals: bool  # they have no definite spin, so all electrons count as up


def read(path: str | os.PathLike[str], symmetry: int | None = None) -> Fcidump:
    """The integrals, with all their symmetric copies."""
    return read_with_assumptions(path, symmetry)[0]


def read_with_assumptions(
    path: str | os.PathLike[str], symmetry: int | None = None
) -> tuple[Fcidump, Assumptions]:
    if symmetry not in (None, 4, 8):
        raise ValueError(
            f"symmetry must be 8 for real orbitals or 4 for complex ones, got {symmetry!r}."
        )
    file = read_text(path)
    layout = read_layout(file)
    records = read_records(file, layout.last_line, layout.listed)
    _require_complete(file, records, layout)
    if layout.dialect == "blocks":
        records = spins.from_blocks(file, records)
    count = 1 if layout.dialect == "restricted" else 2
    if count == 2:
        spins.require_conserved(file, records)
    used = records.used
    constants, one, two = (classes_of(file, records.where(used == x)) for x in (0, 2, 4))
    found = symmetry_of(file, layout, two, one.records, symmetry)
    if found.fold == 4:
        require_few_if_complex(file, layout)

    n = layout.orbitals
    v = np.zeros((count, count, n, n, n, n), float if found.fold == 8 else complex)
    fill(v, with_twins(two.records, found.implied))
    h, constant = _one_electron(one.records, count, n), _constant(file, constants.records)
    pair, general = (layout.up, layout.down), False
    if count == 1:
        h, v = h[0], v[0, 0]
        general = symmetry != 8 and spins.are_spin_orbitals(file, layout, h, v)
    closed = count == 1 and layout.up == layout.down
    electrons = (sum(pair), 0) if general else sum(pair) if closed else pair
    return Fcidump(h, v, electrons, constant), Assumptions(found.fold, found.reason, general)


def _require_complete(file: TextFile, records: Records, layout: Layout) -> None:
    # Writers put h last, so a file that lacks it has lost its end.
    if 2 not in records.used:
        raise file.error(
            records.lines[-1] if len(records.lines) else None,
            "the file ends without one-electron integrals ('value i j 0 0'). It is "
            "probably cut short; write or copy it again.",
        )
    listed = np.bincount(records.indices.ravel(), minlength=layout.listed + 1)
    for orbital in 1 + np.flatnonzero(listed[1:] == 0)[:1]:
        raise file.error(
            None,
            f"orbital {orbital} has no integrals, though NORB = {layout.listed}. Correct "
            "NORB, or list the orbital's energy in h even if it is zero.",
        )


def _one_electron(records: Records, count: int, n: int) -> Any:
    values = records.values
    values = values if np.abs(values.imag).max(initial=0) > ROUNDING else values.real
    (i, j, _, _), (s, _, _, _) = np.divmod(records.indices.T - 1, count)
    h = np.zeros((count, n, n), values.dtype)
    h[s, i, j], h[s, j, i] = values, values.conj()
    return h


def _constant(file: TextFile, records: Records) -> float:
    if not len(records.values):
        file.warn(
            None,
            "there is no constant ('value 0 0 0 0'), so it is taken to be 0. Programs write "
            "it last: the file may be cut short. If it is whole, add '0.0 0 0 0 0'.",
        )
    return float(records.values.real.sum())
