"""A molecular result, with its basis, as a JSON record and float64 arrays."""

import numpy as np

from irjax._arrays import freeze
from irjax.formats.archive import Arrays, member
from irjax.molecule.result import METHODS, UNRECORDED, EnergyParts, Result
from irjax.storage import bases, solutions

# Version 2 is for complex orbitals, and differs only in that more arrays are complex.
TYPE, VERSION = "molecule.Result", 2

# These names are the stored format. They stay, whatever becomes of the classes.
_ARRAYS = (
    *("energy", "density_matrix", "mu", "fock", "frequencies"),
    *("g_l", "sigma_l", "n_electrons", "beta", "g_iw", "sigma_iw"),
)
_PARTS = ("constant", "one_body", "hartree", "exchange", "dynamic")


def record_of(result: Result, arrays: Arrays) -> bases.Record:
    record = {"type": TYPE, **solutions.record_of(result, arrays)}
    arrays |= {name: getattr(result, name) for name in _ARRAYS}
    arrays |= {f"energy_{name}": getattr(result.energy_parts, name) for name in _PARTS}
    if (method := int(result._method)) != UNRECORDED:  # older readers pass over these
        record |= {"method": METHODS[method], "fixed_mu": bool(result._fixed_mu)}
    if np.iscomplexobj(result.fock):
        record["version"] = VERSION
    return record


def restored(record: bases.Record, arrays: Arrays) -> Result:
    method = record.get("method")
    return freeze(
        Result(
            energy_parts=EnergyParts(*(arrays[f"energy_{name}"] for name in _PARTS)),
            **solutions.restored(record, arrays),
            **{name: member(name, arrays) for name in _ARRAYS},
            _method=np.int32(METHODS.index(method) if method in METHODS else UNRECORDED),
            _fixed_mu=record.get("fixed_mu", False),
        )
    )
