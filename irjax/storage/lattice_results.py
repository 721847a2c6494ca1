"""A lattice result, with its model and basis, as a JSON record and float64 arrays."""

from irjax._arrays import freeze
from irjax.formats.archive import Arrays, member
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.result import Result
from irjax.storage import bases, solutions

TYPE, VERSION = "lattice.Result", 1

# These names are the stored format. They stay, whatever becomes of the classes.
_ARRAYS = (
    *("mu", "filling", "stoner", "energy", "beta"),
    *("frequencies", "bosonic_frequencies", "sigma_exchange"),
    *("g_iw", "sigma_iw", "chi0_iw", "chi_spin_iw", "chi_charge_iw"),
)
_MODEL = ("dispersion", "u", "mu", "filling", "v")


def record_of(result: Result, arrays: Arrays) -> bases.Record:
    record = {"type": TYPE, "method": result.method, **solutions.record_of(result, arrays)}
    arrays |= {name: getattr(result, name) for name in _ARRAYS}
    arrays |= {f"model_{name}": getattr(result.model, name) for name in _MODEL}
    return record


def restored(record: bases.Record, arrays: Arrays) -> Result:
    return freeze(
        Result(
            method=record["method"],
            model=Hubbard._make(**{name: arrays.get(f"model_{name}") for name in _MODEL}),
            **solutions.restored(record, arrays),
            **{name: member(name, arrays) for name in _ARRAYS},
        )
    )
