"""A crystal's result, with its mesh, cell and basis, as a JSON record and float64 arrays."""

import numpy as np

from irjax._arrays import freeze
from irjax.crystal.hamiltonian import structure_of
from irjax.crystal.result import METHODS, Result
from irjax.crystal.structure import Structure
from irjax.formats.archive import Arrays, member
from irjax.molecule.result import EnergyParts
from irjax.storage import bases, solutions

TYPE, VERSION = "crystal.Result", 1

# These names are the stored format. They stay, whatever becomes of the classes.
_ARRAYS = (
    *("energy", "density_matrix", "mu", "fock", "n_electrons", "beta"),
    *("frequencies", "g_iw", "sigma_iw", "g_l", "sigma_l"),
)
_PARTS = "constant", "one_body", "hartree", "exchange", "dynamic"


def record_of(result: Result, arrays: Arrays) -> bases.Record:
    arrays |= {name: getattr(result, name) for name in _ARRAYS}
    arrays |= {f"energy_{name}": getattr(result.energy_parts, name) for name in _PARTS}
    arrays["madelung"] = result._madelung
    return {
        "type": TYPE,
        "version": VERSION,
        "method": METHODS[int(result._method)],
        "fixed_mu": bool(result._fixed_mu),
        "symmetry": bool(result._symmetric),
        **structure_of(result).record(arrays),
        **solutions.record_of(result, arrays),
    }


def restored(record: bases.Record, arrays: Arrays) -> Result:
    return freeze(
        Result(
            energy_parts=EnergyParts(*(arrays[f"energy_{name}"] for name in _PARTS)),
            _method=np.int32(METHODS.index(record["method"])),
            _fixed_mu=record["fixed_mu"],
            _symmetric=record["symmetry"],
            _madelung=arrays["madelung"],
            _structure=Structure.restored(record, arrays),
            **solutions.restored(record, arrays),
            **{name: member(name, arrays) for name in _ARRAYS},
        )
    )
