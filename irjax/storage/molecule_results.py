"""A molecular result, with its basis, as a JSON record and float64 arrays."""

from irjax._arrays import freeze
from irjax.formats.archive import Arrays
from irjax.molecule.result import EnergyParts, Result
from irjax.storage import bases, solutions

TYPE = "molecule.Result"

# These names are the stored format. They stay, whatever becomes of the classes.
_REAL = (
    *("energy", "density_matrix", "mu", "fock", "frequencies"),
    *("g_l", "sigma_l", "n_electrons", "beta"),
)
_COMPLEX = ("g_iw", "sigma_iw")
_PARTS = ("constant", "one_body", "hartree", "exchange", "dynamic")


def record_of(result: Result, arrays: Arrays) -> bases.Record:
    record = {"type": TYPE, **solutions.record_of(result, arrays)}
    arrays |= {name: getattr(result, name) for name in _REAL}
    arrays |= {f"energy_{name}": getattr(result.energy_parts, name) for name in _PARTS}
    for name in _COMPLEX:
        arrays |= solutions.parts_of(name, getattr(result, name))
    return record


def restored(record: bases.Record, arrays: Arrays) -> Result:
    return freeze(
        Result(
            energy_parts=EnergyParts(*(arrays[f"energy_{name}"] for name in _PARTS)),
            **solutions.restored(record, arrays),
            **{name: arrays[name] for name in _REAL},
            **{name: solutions.joined(name, arrays) for name in _COMPLEX},
        )
    )
