"""A crystal's result, with its mesh, cell and basis, as a JSON record and float64 arrays."""

import numpy as np

from irjax._arrays import freeze
from irjax.crystal.hamiltonian import structure_of
from irjax.crystal.result import METHODS, Result
from irjax.crystal.structure import Structure
from irjax.formats.archive import Arrays
from irjax.storage import bases, electronic

TYPE, VERSION = "crystal.Result", 1


def record_of(result: Result, arrays: Arrays) -> bases.Record:
    arrays["madelung"] = result._madelung
    return {
        "type": TYPE,
        "version": VERSION,
        "method": METHODS[int(result._method)],
        "fixed_mu": bool(result._fixed_mu),
        "symmetry": bool(result._symmetric),
        **structure_of(result).record(arrays),
        **electronic.record_of(result, arrays),
    }


def restored(record: bases.Record, arrays: Arrays) -> Result:
    return freeze(
        Result(
            _method=np.int32(METHODS.index(record["method"])),
            _fixed_mu=record["fixed_mu"],
            _symmetric=record["symmetry"],
            _madelung=arrays["madelung"],
            _structure=Structure.restored(record, arrays),
            **electronic.restored(record, arrays),
        )
    )
