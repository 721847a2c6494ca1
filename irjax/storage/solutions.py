"""What the stored results of all solvers share: convergence, diagnosis and basis."""

from typing import Any

import jax
import numpy as np

from irjax.fitting.diagnosis import Diagnosis
from irjax.formats.archive import Arrays
from irjax.storage import bases


def record_of(result: Any, arrays: Arrays) -> bases.Record:
    if np.ndim(result.converged):
        raise ValueError(
            "This is a batch of results from vmap. Save each on its own, as "
            "jax.tree.map(lambda x: x[i], results)."
        )
    if not all(_is_at_hand(leaf) for leaf in jax.tree.leaves(result)):
        raise ValueError(
            "Parts of this result are in other processes. Call "
            "jax.experimental.multihost_utils.process_allgather(result, tiled=True) in all "
            "of them, and save what that returns in one."
        )
    diagnosis = result.diagnosis
    arrays["residuals"] = result.residuals
    arrays |= {"diagnosis_tail": diagnosis.tail, "diagnosis_limit": diagnosis.limit}
    arrays |= parts_of("diagnosis_worst", diagnosis._worst)
    return {
        "basis": bases.record_of(result.basis, arrays),
        "converged": bool(result.converged),
        "iterations": int(result.iterations),
        "diagnosis_ok": bool(diagnosis),
    }


def restored(record: bases.Record, arrays: Arrays) -> dict[str, Any]:
    """The shared fields, as keywords."""
    diagnosis = Diagnosis._make(
        ok=record["diagnosis_ok"],
        tail=arrays["diagnosis_tail"],
        limit=arrays["diagnosis_limit"],
        _worst=joined("diagnosis_worst", arrays),
        _basis_structure=jax.tree.structure(bases.restored(record["basis"], arrays)),
    )
    return {
        "converged": record["converged"],
        "iterations": record["iterations"],
        "residuals": arrays["residuals"],
        "diagnosis": diagnosis,
    }


def parts_of(name: str, values: Any) -> Arrays:
    values = np.asarray(values)
    return {f"{name}_real": values.real, f"{name}_imag": values.imag}


def joined(name: str, arrays: Arrays) -> Any:
    parts = np.stack([arrays[f"{name}_real"], arrays[f"{name}_imag"]], axis=-1)
    return parts.view(complex)[..., 0]


def _is_at_hand(leaf: Any) -> bool:
    return (
        not isinstance(leaf, jax.Array)
        or leaf.is_fully_addressable
        or leaf.is_fully_replicated
    )
