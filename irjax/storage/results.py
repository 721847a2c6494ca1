"""A molecular result, with its basis, as a JSON record and float64 arrays."""

from typing import Any

import jax
import numpy as np

from irjax._arrays import freeze
from irjax.fitting.diagnosis import Diagnosis
from irjax.formats.archive import Arrays
from irjax.molecule.result import EnergyParts, Result
from irjax.storage import bases

TYPE = "molecule.Result"

# These names are the stored format. They stay, whatever becomes of the classes.
_REAL = (
    *("residuals", "energy", "density_matrix", "mu", "fock", "frequencies"),
    *("g_l", "sigma_l", "n_electrons", "beta"),
)
_COMPLEX = ("g_iw", "sigma_iw")
_PARTS = ("constant", "one_body", "hartree", "exchange", "dynamic")


def record_of(result: Result, arrays: Arrays) -> bases.Record:
    if np.ndim(result.energy):
        raise ValueError(
            "This is a batch of results from vmap. Save each on its own, as "
            "jax.tree.map(lambda x: x[i], results)."
        )
    diagnosis = result.diagnosis
    arrays |= {name: getattr(result, name) for name in _REAL}
    arrays |= {f"energy_{name}": getattr(result.energy_parts, name) for name in _PARTS}
    arrays |= {"diagnosis_tail": diagnosis.tail, "diagnosis_limit": diagnosis.limit}
    pairs = {name: getattr(result, name) for name in _COMPLEX}
    for name, values in {**pairs, "diagnosis_worst": diagnosis._worst}.items():
        arrays |= {f"{name}_real": np.real(values), f"{name}_imag": np.imag(values)}
    return {
        "type": TYPE,
        "basis": bases.record_of(result.basis, arrays),
        "converged": bool(result.converged),
        "iterations": int(result.iterations),
        "diagnosis_ok": bool(diagnosis),
    }


def restored(record: bases.Record, arrays: Arrays) -> Result:
    def joined(name: str) -> Any:
        parts = np.stack([arrays[f"{name}_real"], arrays[f"{name}_imag"]], axis=-1)
        return parts.view(complex)[..., 0]

    diagnosis = Diagnosis._make(
        ok=record["diagnosis_ok"],
        tail=arrays["diagnosis_tail"],
        limit=arrays["diagnosis_limit"],
        _worst=joined("diagnosis_worst"),
        _basis_structure=jax.tree.structure(bases.restored(record["basis"], arrays)),
    )
    return freeze(
        Result(
            converged=record["converged"],
            iterations=record["iterations"],
            energy_parts=EnergyParts(*(arrays[f"energy_{name}"] for name in _PARTS)),
            diagnosis=diagnosis,
            **{name: arrays[name] for name in _REAL},
            **{name: joined(name) for name in _COMPLEX},
        )
    )
