"""Wannier90's `_hr.dat`: the Hamiltonian ⟨m, 0|H|n, R⟩ in eV.

After a title come the number of orbitals, the number of lattice vectors, a Wigner-Seitz
degeneracy for each vector, and the rows `R1 R2 R3 m n real imaginary`.
"""

import io
import itertools
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irjax.formats.text import TextFile, fields, read_text

MAX_ORBITALS = 2000
MAX_STEP = 10_000  # of a lattice vector, along one axis

# Wannier90 writes six decimals.
_HERMITIAN_WITHIN = 1e-4
_AGAIN = "Write or copy the file again."

Lines = Iterator[tuple[int, str]]


class Hamiltonian(NamedTuple):
    vectors: NDArray[np.int64]  # [R, 3]
    h: NDArray[np.complex128]  # [R, m, n], divided by the degeneracy


def read(path: str | os.PathLike[str]) -> Hamiltonian:
    file = read_text(path)
    lines = _after_titles(file)
    size = _count(file, lines, "the number of Wannier functions", MAX_ORBITALS)
    count = _count(file, lines, "the number of lattice vectors", 10**7)
    last, degeneracies = _degeneracies(file, lines, count)
    table = _plain_table(file, last)
    if table is None:
        table = np.array([_row(file, *line) for line in lines]).reshape(-1, 7)

    def error(row: Any, message: str) -> Exception:
        numbers = (number for number, _ in file.lines() if number > last)
        return file.error(next(itertools.islice(numbers, max(row, 0), None), last), message)

    expected = count * size**2
    if len(table) != expected:
        cause = "is cut short" if len(table) < expected else "goes on too long"
        raise error(
            min(len(table) - 1, expected),
            f"the file {cause}: {size} orbitals and {count} lattice vectors need "
            f"{expected} rows, but it has {len(table)}. {_AGAIN}",
        )
    if _ends_within_a_number(file):
        raise error(expected - 1, f"the file is cut short within its last number. {_AGAIN}")
    vectors, rows = _arranged(table[:, :5], size, count, error)
    h = (table[rows, 5] + 1j * table[rows, 6]) / degeneracies[:, None, None]
    for r, m, n in unhermitian(Hamiltonian(vectors, h))[:1]:
        raise error(
            rows[r, m, n],
            f"H is not Hermitian: the conjugate of this element is not that of orbitals "
            f"{n + 1} {m + 1} at the opposite lattice vector. {_AGAIN}",
        )
    return Hamiltonian(vectors, h)


def adjoint(vectors: Any, h: Any) -> Any:
    """H(-R)† for each R; zero where -R is not listed."""
    position = {tuple(r): index for index, r in enumerate(vectors.tolist())}
    opposite = np.array([position.get(tuple(r), -1) for r in (-vectors).tolist()])
    return h[opposite].conj().swapaxes(1, 2) * (opposite >= 0)[:, None, None]


def unhermitian(hamiltonian: Hamiltonian) -> Any:
    """The indices [R, m, n] of the elements that are not."""
    return np.argwhere(np.abs(hamiltonian.h - adjoint(*hamiltonian)) > _HERMITIAN_WITHIN)


def gathered(vectors: Any, m: Any, n: Any, values: Any, size: int) -> Hamiltonian:
    """The sum of single elements, each with its own lattice vector."""
    corner, shape = vectors.min(axis=0), np.ptp(vectors, axis=0) + 1
    keys, r = np.unique(
        np.ravel_multi_index((vectors - corner).T, shape), return_inverse=True
    )
    h = np.zeros((len(keys), size, size), complex)
    np.add.at(h, (r, m, n), values)
    return Hamiltonian(np.transpose(np.unravel_index(keys, shape)) + corner, h)


def _after_titles(file: TextFile) -> Lines:
    def is_title(line: tuple[int, str]) -> bool:
        return line[0] <= 10 and not re.fullmatch(r"\d+", " ".join(fields(line[1])))

    lines = itertools.dropwhile(is_title, file.lines())
    head = list(itertools.islice(lines, 4))
    # The title may be a number too. Then degeneracies, not a row, follow three such lines.
    if len(head) == 4 and head[0][0] == 1 and not any(map(is_title, head[:3])):
        head = head if "." in head[3][1] else head[1:]
    return itertools.chain(head, lines)


def _count(file: TextFile, lines: Lines, what: str, limit: int) -> int:
    number, content = next(lines, (None, ""))
    field = " ".join(fields(content))
    if not re.fullmatch(r"\d{1,18}", field, re.ASCII):
        raise file.error(
            number,
            f"expected {what}, alone on a line near the top. The file is cut short, or is "
            "not a Wannier90 _hr.dat, which write_hr = true gives.",
        )
    if not 1 <= int(field) <= limit:
        raise file.error(number, f"{what} must be from 1 to {limit}, not {field}.")
    return int(field)


def _degeneracies(file: TextFile, lines: Lines, count: int) -> tuple[int, Any]:
    """With the number of their last line."""
    values: list[float] = []
    number = None
    for number, content in lines:
        found = [file.number(number, field) for field in fields(content)]
        values += found
        if len(values) > count or any(x < 1 or x % 1 for x in found):
            raise file.error(
                number,
                f"expected {count} Wigner-Seitz degeneracies, which are positive whole "
                f"numbers, before the rows of H. {_AGAIN}",
            )
        if len(values) == count:
            return number, np.array(values)
    raise file.error(number, f"the file is cut short within its degeneracies. {_AGAIN}")


def _plain_table(file: TextFile, skipped: int) -> Any:
    """The rows, if they are as Wannier90 writes them: NumPy reads those ten times faster."""
    stream = io.StringIO(file.text, newline=None)
    rows = list(itertools.islice(stream, skipped, None))
    with suppress(ValueError):
        if any(row.strip() for row in rows):
            table = np.loadtxt(rows, comments=None, ndmin=2)
            if table.shape[1] == 7 and np.isfinite(table).all():
                return table
    return None


def _row(file: TextFile, number: int, content: str) -> list[float]:
    record = fields(content)
    if len(record) != 7:
        raise file.error(
            number,
            f"expected 'R1 R2 R3 m n real imaginary', got {content[:70]!r}. The file is "
            f"damaged or cut short. {_AGAIN}",
        )
    return [file.number(number, field) for field in record]


def _ends_within_a_number(file: TextFile) -> bool:
    """In the fixed columns of Wannier90, an unfinished last line is shorter."""
    *earlier, last = file.text[-400:].splitlines(keepends=True)
    widths = {len(line.rstrip()) for line in earlier[-3:]}
    aligned = len(widths) == 1 and last.startswith(" ") and len(last.split()) == 7
    return aligned and last[-1] not in "\r\n" and len(last) < min(widths)


def _arranged(indices: Any, size: int, count: int, error: Any) -> tuple[Any, Any]:
    """The lattice vectors in order of appearance, and the row of each [R, m, n]."""
    lowest, highest = [-MAX_STEP] * 3 + [1, 1], [MAX_STEP] * 3 + [size, size]
    bad = (indices != np.rint(indices)) | (indices < lowest) | (indices > highest)
    for row in np.flatnonzero(bad.any(axis=1))[:1]:
        raise error(
            row,
            f"expected a lattice vector of whole numbers up to {MAX_STEP}, and two orbitals "
            f"from 1 to {size}. {_AGAIN}",
        )
    blocks = indices.astype(np.int64).reshape(count, size**2, 5)
    vectors = blocks[:, 0, :3]
    for row in np.flatnonzero((blocks[..., :3] != vectors[:, None]).any(axis=2))[:1]:
        raise error(row, f"each lattice vector must have {size**2} rows in a run. {_AGAIN}")
    keys = (blocks[..., 3] - 1) * size + blocks[..., 4] - 1
    keys += np.unique(vectors, axis=0, return_inverse=True)[1].reshape(-1, 1) * size**2
    first = np.unique(keys, return_index=True)[1]
    if len(first) < keys.size:
        row = np.setdiff1d(np.arange(keys.size), first)[0]
        raise error(row, f"this element of H has been given before. {_AGAIN}")
    return vectors, first[np.sort(keys, axis=1)].reshape(count, size, size)
