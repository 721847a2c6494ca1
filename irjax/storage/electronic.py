"""What the stored results of molecules and of crystals share."""

from typing import Any

from irjax.formats.archive import Arrays, member
from irjax.molecule.result import EnergyParts
from irjax.storage import bases, solutions

# These names are the stored format. They stay, whatever becomes of the classes.
_ARRAYS = (
    *("energy", "density_matrix", "mu", "fock", "frequencies"),
    *("g_l", "sigma_l", "n_electrons", "beta", "g_iw", "sigma_iw"),
)
_PARTS = ("constant", "one_body", "hartree", "exchange", "dynamic")


def record_of(result: Any, arrays: Arrays) -> bases.Record:
    arrays |= {name: getattr(result, name) for name in _ARRAYS}
    arrays |= {f"energy_{name}": getattr(result.energy_parts, name) for name in _PARTS}
    return solutions.record_of(result, arrays)


def restored(record: bases.Record, arrays: Arrays) -> dict[str, Any]:
    """The shared fields, as keywords."""
    return {
        "energy_parts": EnergyParts(*(arrays[f"energy_{name}"] for name in _PARTS)),
        **solutions.restored(record, arrays),
        **{name: member(name, arrays) for name in _ARRAYS},
    }
