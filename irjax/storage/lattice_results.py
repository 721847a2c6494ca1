"""A lattice result, with its model and basis, as a JSON record and float64 arrays.

Version 1 is for one band, and version 2 for several orbitals.
"""

from typing import Any

import numpy as np

from irjax._arrays import freeze
from irjax.formats.archive import Arrays, member
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.multi_orbital import MultiOrbital
from irjax.lattice.result import Result
from irjax.storage import bases, solutions

TYPE, VERSION = "lattice.Result", 2

# These names are the stored format. They stay, whatever becomes of the classes.
_ARRAYS = (
    *("mu", "filling", "stoner", "energy", "beta"),
    *("frequencies", "bosonic_frequencies", "sigma_exchange"),
    *("g_iw", "sigma_iw", "chi0_iw", "chi_spin_iw", "chi_charge_iw"),
)
_ONE_BAND, _ORBITALS = ("dispersion", "u", "mu", "filling", "v"), ("h", "mu", "filling")


def record_of(result: Result, arrays: Arrays) -> bases.Record:
    record = {"type": TYPE, "method": result.method, **solutions.record_of(result, arrays)}
    arrays |= {name: getattr(result, name) for name in _ARRAYS}
    arrays |= {"distance": result._distance, "scale": result._scale}
    model = result.model
    names = _ONE_BAND if isinstance(model, Hubbard) else _ORBITALS
    arrays |= {f"model_{name}": getattr(model, name) for name in names}
    if isinstance(model, Hubbard):
        return record
    is_list = isinstance(model.interaction, tuple)
    listed: Any = model.interaction if is_list else [model.interaction]
    arrays |= {f"model_interaction_{index}": v for index, v in enumerate(listed)}
    return record | {
        "version": VERSION,
        "interactions": len(listed) if is_list else None,
        "sites": model.sites,
        "hartree_fock": model.hartree_fock,
    }


def restored(record: bases.Record, arrays: Arrays) -> Result:
    fields = {name: member(name, arrays) for name in _ARRAYS}
    model: Any = (_orbitals if "sites" in record else _one_band)(record, arrays)
    if "distance" not in arrays:
        arrays = arrays | {"distance": _distance(record["method"], model, fields["chi0_iw"])}
    return freeze(
        Result(
            method=record["method"],
            model=model,
            _distance=arrays["distance"],
            _scale=arrays.get("scale", np.float64(1)),
            **solutions.restored(record, arrays),
            **fields,
        )
    )


def _one_band(_: bases.Record, arrays: Arrays) -> Hubbard:
    return Hubbard._make(**{name: arrays.get(f"model_{name}") for name in _ONE_BAND})


def _orbitals(record: bases.Record, arrays: Arrays) -> MultiOrbital:
    count, sites = record["interactions"], record["sites"]
    listed = tuple(member(f"model_interaction_{i}", arrays) for i in range(count or 1))
    return MultiOrbital._make(
        h=member("model_h", arrays),
        interaction=listed if count else listed[0],
        mu=arrays.get("model_mu"),
        filling=arrays.get("model_filling"),
        sites=sites and tuple(map(tuple, sites)),
        hartree_fock=record["hartree_fock"],
    )


def _distance(method: str, model: Hubbard, chi0: Any) -> Any:
    """From its instability, for a file that does not have it."""
    v = model.u + (0 if model.v is None else model.v)
    strength: Any = {"flex": abs(v), "gw": -2 * v}.get(method, 0)
    return 1 - (strength * chi0[0].real).max(initial=0)
