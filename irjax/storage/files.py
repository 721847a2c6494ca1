"""`save` and `load`."""

import os
from pathlib import Path
from typing import Any

from irjax import lattice, molecule
from irjax._arrays import is_traced
from irjax.basis.abstract import AbstractBasis
from irjax.formats import archive
from irjax.molecule import checkpoint
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.storage import bases, lattice_results, molecule_results

_RESULTS = {lattice.Result: lattice_results, molecule.Result: molecule_results}


def save(
    path: str | os.PathLike[str],
    x: AbstractBasis | FiniteTempBasisSet | lattice.Result | molecule.Result,
) -> None:
    """Write any basis, a basis set or a molecular or lattice result to this `.npz`.

    An existing file is replaced only once the new one is whole.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path comes first: save(path, x). Got {type(path).__name__}.")
    require_own_format(path)
    if is_traced(x):
        raise TypeError(
            "A traced basis or result cannot be saved. Save it outside jit, grad and vmap."
        )
    arrays: archive.Arrays = {}
    kind = next((kind for cls, kind in _RESULTS.items() if isinstance(x, cls)), bases)
    archive.write(path, kind.record_of(x, arrays), arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """What `save` wrote, bit for bit, without computing the expansion again."""
    record, arrays = archive.read(path)
    try:
        if record["type"] == checkpoint.TYPE:
            raise ValueError(
                f"{os.fspath(path)}: this is a checkpoint. Pass it to the solver as "
                "checkpoint, and save the result."
            )
        kind = next(
            (kind for kind in _RESULTS.values() if record["type"] == kind.TYPE), bases
        )
        return kind.restored(record, arrays)
    except (KeyError, TypeError, IndexError) as error:
        raise archive.damaged(os.fspath(path), f"{type(error).__name__}: {error}") from None


def require_own_format(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() in (".dat", ".h5", ".hdf5"):
        raise ValueError(
            f"save writes irjax's own .npz, not {Path(path).suffix}. For the basis files of "
            "other codes, use the command irjax basis."
        )
