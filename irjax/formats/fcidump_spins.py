"""The two dialects of FCIDUMP in which each spin has its own orbitals.

Psi4 (UHF=.TRUE.) numbers spin orbitals: odd ones are up, and even ones down. Molpro
(IUHF=1) lists blocks, each closed by a row with zero indices. They are renumbered as Psi4's.
"""

from typing import Any

import numpy as np

from irjax.formats.text import TextFile

_BLOCKS = "(up|up), (down|down), (up|down), h of up, h of down"
# Of each block, and of the constant: the number of indices, and their spins.
_INDICES = np.array([4, 4, 4, 2, 2, 0])
_SPINS = np.array([[0] * 4, [1] * 4, [0, 0, 1, 1], [0] * 4, [1] * 4, [0] * 4])


def from_blocks(file: TextFile, numbers: Any, values: Any, indices: Any) -> tuple[Any, ...]:
    used = np.count_nonzero(indices, axis=1)
    ends = np.flatnonzero(used == 0)
    if len(ends) != len(_INDICES):
        raise file.error(
            numbers[-1],
            f"IUHF=1 calls for five blocks, {_BLOCKS}, each closed by '0.0 0 0 0 0', and "
            "then the constant. That makes 6 rows with zero indices, but there are "
            f"{len(ends)}. The file may be cut short; write or copy it again.",
        )
    block = np.minimum(np.searchsorted(ends, np.arange(len(used))), len(ends) - 1)
    separator = (used == 0) & (block < len(ends) - 1)
    misplaced = np.where(separator, values != 0, (used > 1) & (used != _INDICES[block]))
    if misplaced.any():
        raise file.error(
            numbers[misplaced][0],
            f"this row is out of place. With IUHF=1 the blocks are {_BLOCKS}, each closed "
            "by '0.0 0 0 0 0', and the constant comes last.",
        )
    indices = np.where(indices > 0, 2 * indices - 1 + _SPINS[block], 0)
    return numbers[~separator], values[~separator], indices[~separator]


def require_conserved(file: TextFile, numbers: Any, indices: Any) -> None:
    spins = indices % 2
    flips = (spins[:, ::2] != spins[:, 1::2]).any(axis=1) & (indices[:, 1] > 0)
    if flips.any():
        raise file.error(
            numbers[flips][0],
            "this integral flips a spin: with UHF, odd orbitals are up and even ones down. "
            "If the file lists the spins in blocks, write IUHF=1 instead.",
        )
