"""A molecular result, with its basis, as a JSON record and float64 arrays."""

import numpy as np

from irjax._arrays import freeze
from irjax.formats.archive import Arrays
from irjax.molecule.result import METHODS, UNRECORDED, Result
from irjax.storage import bases, electronic

# Version 2 is for complex orbitals, and differs only in that more arrays are complex.
TYPE, VERSION = "molecule.Result", 2


def record_of(result: Result, arrays: Arrays) -> bases.Record:
    record = {"type": TYPE, **electronic.record_of(result, arrays)}
    if (method := int(result._method)) != UNRECORDED:  # older readers pass over these
        record |= {"method": METHODS[method], "fixed_mu": bool(result._fixed_mu)}
    if np.iscomplexobj(result.fock):
        record["version"] = VERSION
    return record


def restored(record: bases.Record, arrays: Arrays) -> Result:
    method = record.get("method")
    return freeze(
        Result(
            **electronic.restored(record, arrays),
            _method=np.int32(METHODS.index(method) if method in METHODS else UNRECORDED),
            _fixed_mu=record.get("fixed_mu", False),
        )
    )
