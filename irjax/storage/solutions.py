"""What the stored results of all solvers share: convergence, diagnosis and basis."""

from typing import Any

import jax
import numpy as np

from irjax.fitting.diagnosis import Diagnosis
from irjax.formats.archive import Arrays, member
from irjax.storage import bases


def require_one_at_hand(result: Any) -> None:
    number = next(
        getattr(result, x) for x in ("converged", "mu", "error") if hasattr(result, x)
    )
    if np.ndim(number):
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


def record_of(result: Any, arrays: Arrays) -> bases.Record:
    diagnosis = result.diagnosis
    arrays["residuals"] = result.residuals
    arrays |= {"diagnosis_tail": diagnosis.tail, "diagnosis_limit": diagnosis.limit}
    arrays["diagnosis_worst"] = diagnosis._worst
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
        _worst=member("diagnosis_worst", arrays),
        _basis_structure=jax.tree.structure(bases.restored(record["basis"], arrays)),
    )
    return {
        "converged": record["converged"],
        "iterations": record["iterations"],
        "residuals": arrays["residuals"],
        "diagnosis": diagnosis,
    }


def _is_at_hand(leaf: Any) -> bool:
    return (
        not isinstance(leaf, jax.Array)
        or leaf.is_fully_addressable
        or leaf.is_fully_replicated
    )
