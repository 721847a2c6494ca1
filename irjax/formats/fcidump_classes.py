"""The integrals that symmetry makes equal, of which an FCIDUMP lists one or several.

Any orbitals have (ij|kl) = (kl|ij) = (ji|lk)*, which makes classes of four. Real orbitals
also have (ij|kl) = (ij|lk), which joins each class to its twin.
"""

from typing import Any, NamedTuple

import numpy as np

from irjax.formats.fcidump_header import MAX_ORBITALS
from irjax.formats.fcidump_records import Records
from irjax.formats.text import TextFile

# Copies of one integral may differ by the writer's rounding, and no more.
ROUNDING = 1e-7

_BASE = 2 * MAX_ORBITALS + 1


class Classes(NamedTuple):
    """One record of each class, with a twin next to it if that is listed."""

    records: Records
    twins: Any  # the position of the first of each such two
    lone: Any  # whether the class has a twin that is not listed


def classes_of(file: TextFile, records: Records) -> Classes:
    i, j, k, l = (index.astype(np.int64) for index in records.indices.T)
    left, right = (np.maximum(*x) * _BASE + np.minimum(*x) for x in ((i, j), (k, l)))
    i, j, k, l = np.where(left < right, (k, l, i, j), (i, j, k, l))
    flipped = np.where(i == j, k < l, i < j)
    i, j, k, l = np.where(flipped, (j, i, l, k), (i, j, k, l))
    values = np.where(flipped, records.values.conj(), records.values)
    keys = 2 * (np.maximum(left, right) * _BASE**2 + np.minimum(left, right)) + (k < l)
    keys, first, group = np.unique(keys, return_index=True, return_inverse=True)

    for row in np.flatnonzero(np.abs(values - values[first][group]) > ROUNDING)[:1]:
        raise file.error(
            records.lines[row],
            f"this contradicts line {records.lines[first[group[row]]]}, which gives the "
            "same integral. H must be Hermitian; if each spin has its own orbitals, add "
            "IUHF=1.",
        )
    own_conjugate = ((i == j) & (k == l)) | ((i == l) & (j == k))
    for line in records.lines[own_conjugate & (np.abs(values.imag) > ROUNDING)][:1]:
        raise file.error(
            line,
            "this integral must be real, as H is Hermitian. If a comma is a decimal one, "
            "write a point.",
        )
    values = np.where(own_conjugate, values.real, values)
    indices = np.stack([x[first] for x in (i, j, k, l)], axis=1)
    twins = np.flatnonzero(np.diff(keys // 2) == 0)
    lone = (indices[:, 0] != indices[:, 1]) & (indices[:, 2] != indices[:, 3])
    lone[twins] = lone[twins + 1] = False
    return Classes(Records(records.lines[first], values[first], indices), twins, lone)


def with_twins(records: Records, chosen: Any) -> Records:
    """As real orbitals have them."""
    lines, values, indices = records.where(chosen)
    twins = lines, values, indices[:, [0, 1, 3, 2]]
    return Records(*map(np.concatenate, zip(records, twins, strict=True)))


def fill(v: Any, records: Records) -> None:
    """Put each class into v[spin, spin, i, j, k, l]. Two spins alternate in the indices."""
    spins, n = len(v), v.shape[-1]
    values = records.values if np.iscomplexobj(v) else records.values.real
    conjugates, flat = values.conj(), v.reshape(-1)
    i, j, k, l = np.ascontiguousarray(records.indices.T, np.int32) - 1
    s, t = (i % 2, k % 2) if spins == 2 else (0, 0)
    i, j, k, l = (x // spins for x in (i, j, k, l))
    for left, right, x in (
        (i * n + j, k * n + l, values),
        (j * n + i, l * n + k, conjugates),
    ):
        flat[((s * spins + t) * n**2 + left) * n**2 + right] = x
        flat[((t * spins + s) * n**2 + right) * n**2 + left] = x
