"""Results that are stored field by field, with the results and models within them.

Each is a record with its `type` and its plain fields. An array is the member named by
its path, such as `state.model.mu_star`.
"""

from typing import Any

import jax
import numpy as np

from irjax import eliashberg, exchange, lattice
from irjax._arrays import freeze
from irjax.basis.sve import require_precision
from irjax.formats.archive import Arrays, member
from irjax.storage import solutions
from irjax.storage.bases import Record

VERSION = 1
# Those of the one solution with a basis that a file may hold.
_RESIDUALS = "state.residuals"

_REPORT = "converged iterations residuals"
_STATES = "energies kernel spectrum coulomb filling _kernel_shape"
# These names are the stored format. They stay, whatever becomes of the classes.
_RESULTS: dict[str, tuple[Any, str]] = {
    "lattice.GapResult": (
        lattice.GapResult,
        f"{_REPORT} eigenvalue frequencies gap_iw channel",
    ),
    "eliashberg.GapResult": (
        eliashberg.GapResult,
        f"{_REPORT} eigenvalue frequencies gap_iw",
    ),
    "eliashberg.Result": (
        eliashberg.Result,
        "frequencies z_iw shift_iw gap_iw mu beta model _may_have_gap",
    ),
    "eliashberg.Transition": (
        eliashberg.Transition,
        f"{_REPORT} tc superconducting floor state gap",
    ),
    "eliashberg.TcDerivatives": (
        eliashberg.TcDerivatives,
        "converged tc alpha2f mu_star isotope",
    ),
    "exchange.Result": (
        exchange.Result,
        "j j0 j0_single_site charges moments mu n_electrons beta model atoms",
    ),
}
_MODELS: dict[str, tuple[Any, str]] = {
    "eliashberg.Spectrum": (eliashberg.Spectrum, "frequencies alpha2f"),
    # Before its base class, which it would be taken for.
    "eliashberg.TruncatedIsotropic": (
        eliashberg.TruncatedIsotropic,
        "spectrum mu_star cutoff",
    ),
    "eliashberg.Isotropic": (eliashberg.Isotropic, "spectrum mu_star cutoff"),
    "eliashberg.FullBandwidth": (eliashberg.FullBandwidth, "spectrum energies dos coulomb"),
    "eliashberg.Anisotropic": (eliashberg.Anisotropic, f"{_STATES} weights"),
    "eliashberg.Periodic": (eliashberg.Periodic, f"{_STATES} _mesh"),
    "exchange.TightBinding": (
        exchange.TightBinding,
        "h_up h_down mu n_electrons vectors mesh cell positions elements orbital_atoms",
    ),
}
_LAYOUTS = _RESULTS | _MODELS

TYPES = {name: cls for name, (cls, _) in _RESULTS.items()}


def record_of(result: Any, arrays: Arrays) -> Record:
    double = any(np.asarray(x).dtype == np.float64 for x in jax.tree.leaves(result))
    return {"version": VERSION, "double": double, **_described(result, "", arrays)}


def restored(record: Record, arrays: Arrays) -> Any:
    if record["double"]:
        require_precision(0.0, "This result", "")
    return freeze(_rebuilt(record, arrays))


def _described(x: Any, path: str, arrays: Arrays) -> Any:
    if isinstance(x, jax.Array | np.ndarray | np.generic):
        if x.dtype.kind in "biu":
            return x.item()
        arrays[path] = x
        return {"array": path}
    if callable(x):
        raise ValueError(
            "A kernel that is a function is code, which a file cannot hold. Save the state "
            "without its model, as dataclasses.replace(state, model=None)."
        )
    name = next((name for name, (cls, _) in _LAYOUTS.items() if isinstance(x, cls)), None)
    if name is None:
        return x
    record = {"type": name}
    if isinstance(x, eliashberg.Result):
        own: Arrays = {}
        record |= solutions.record_of(x, own)
        arrays |= {_RESIDUALS if key == "residuals" else key: y for key, y in own.items()}
    for field in _LAYOUTS[name][1].split():
        key = field.lstrip("_")
        record[key] = _described(getattr(x, field), f"{path}.{key}".lstrip("."), arrays)
    return record


def _rebuilt(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return tuple(_rebuilt(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return member(value["array"], arrays)
    cls, names = _LAYOUTS[value["type"]]
    fields = {name: _rebuilt(value[name.lstrip("_")], arrays) for name in names.split()}
    if cls is eliashberg.Result:
        fields |= solutions.restored(value, arrays | {"residuals": arrays[_RESIDUALS]})
    return cls._make(**fields) if value["type"] in _MODELS else cls(**fields)
