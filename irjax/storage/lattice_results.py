"""A lattice result, with its model and basis, as a JSON record and float64 arrays."""

from irjax._arrays import freeze
from irjax.formats.archive import Arrays
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.result import Result
from irjax.storage import bases, solutions

TYPE = "lattice.Result"

# These names are the stored format. They stay, whatever becomes of the classes.
_REAL = (
    *("mu", "filling", "stoner", "energy", "beta"),
    *("frequencies", "bosonic_frequencies", "sigma_exchange"),
)
_COMPLEX = ("g_iw", "sigma_iw", "chi0_iw", "chi_spin_iw", "chi_charge_iw")
_MODEL = ("dispersion", "u", "mu", "filling", "v")


def record_of(result: Result, arrays: Arrays) -> bases.Record:
    record = {"type": TYPE, "method": result.method, **solutions.record_of(result, arrays)}
    arrays |= {name: getattr(result, name) for name in _REAL}
    for name in _COMPLEX:
        arrays |= solutions.parts_of(name, getattr(result, name))
    model = {f"model_{name}": getattr(result.model, name) for name in _MODEL}
    arrays |= {name: value for name, value in model.items() if value is not None}
    return record


def restored(record: bases.Record, arrays: Arrays) -> Result:
    return freeze(
        Result(
            method=record["method"],
            model=Hubbard._make(**{name: arrays.get(f"model_{name}") for name in _MODEL}),
            **solutions.restored(record, arrays),
            **{name: arrays[name] for name in _REAL},
            **{name: solutions.joined(name, arrays) for name in _COMPLEX},
        )
    )
