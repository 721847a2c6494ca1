"""How each result is stored. These names are the format, whatever the classes become."""

from typing import Any

import jax
import numpy as np

from irjax import crystal, eliashberg, embedding, exchange, lattice, molecule
from irjax.basis.sve import require_precision
from irjax.crystal.hamiltonian import structure_of
from irjax.crystal.structure import Structure
from irjax.custom import model as custom
from irjax.embedding.band_sums import Semicircle, Table
from irjax.embedding.exact import Method
from irjax.embedding.results import BareSite, Errors
from irjax.engine.outcome import Thermodynamics
from irjax.engine.spin import SPINOR
from irjax.fitting.diagnosis import Diagnosis, in_basis
from irjax.lattice.order import Order
from irjax.molecule.ab_initio import METHODS, UNRECORDED, EnergyParts
from irjax.molecule.result import Orbitals, has_spinors
from irjax.storage import bases
from irjax.storage.walk import (
    Entry,
    Layout,
    Place,
    arrays,
    as_tuples,
    each_field,
    joined,
    moved,
    optional_arrays,
    optional_part,
    part,
    plain,
)


def write_typed(x: Any, place: Place) -> None:
    name = type_of(x)
    place.record.update(type=name, version=1)
    LAYOUTS[name].write(x, place)  # type: ignore[index]


def read_typed(place: Place) -> Any:
    return LAYOUTS[place.record["type"]].read(place)


def type_of(x: Any) -> str | None:
    names = {layout.cls: name for name, layout in LAYOUTS.items()}
    return next((names[cls] for cls in type(x).__mro__ if cls in names), None)


def _self_describing(names: str) -> Entry:
    """Fields whose record says what they are: plain, {"array": path}, or of some type."""

    def write(x: Any, place: Place, key: str) -> None:
        if isinstance(x, jax.Array | np.ndarray | np.generic):
            if x.dtype.kind in "biu":
                x = x.item()
            else:
                place.arrays[place.prefix + key], x = x, {"array": place.prefix + key}
        elif callable(x):
            raise ValueError(
                "A kernel that is a function is code, which a file cannot hold. Save the "
                "state without its model, as dataclasses.replace(state, model=None)."
            )
        elif type_of(x):
            return write_typed(x, place.within(f"{key}.", key))
        place.record[key] = x

    def read(place: Place, key: str) -> Any:
        if not isinstance(value := place.record[key], dict):
            return as_tuples(value)
        return (
            place.get(key) if "array" in value else read_typed(place.within(f"{key}.", key))
        )

    return each_field(names, write, read)


def _write_precision(x: Any, place: Place) -> None:
    place.record["double"] = any(np.asarray(y).dtype == float for y in jax.tree.leaves(x))


def _read_precision(place: Place) -> dict[str, Any]:
    if place.record.get("double"):
        require_precision(0.0, "This result", "")
    return {}


def _write_diagnosis(x: Any, place: Place) -> None:
    place.record["basis"] = bases.record_of(x.basis, place.arrays)
    place.record["diagnosis_ok"] = bool(x.diagnosis)
    arrays("tail limit _worst").write(x.diagnosis, place._replace(prefix="diagnosis_"))


def _read_diagnosis(place: Place) -> dict[str, Any]:
    numbers = arrays("tail limit _worst").read(place._replace(prefix="diagnosis_"))
    diagnosis = Diagnosis._make(
        ok=place.record["diagnosis_ok"], _basis_structure=None, **numbers
    )
    return {
        "diagnosis": in_basis(diagnosis, bases.restored(place.record["basis"], place.arrays))
    }


def _write_method(x: Any, place: Place) -> None:
    if int(x._method) != UNRECORDED:
        place.record.update(method=METHODS[int(x._method)], fixed_mu=bool(x._fixed_mu))
    if isinstance(x, molecule.Result) and np.iscomplexobj(x.fock):
        place.record["version"] = 2  # it differs only in that more arrays are complex
    if isinstance(x, molecule.Result) and has_spinors(x):
        place.record["version"] = 3


def _read_method(place: Place) -> dict[str, Any]:
    method = place.record.get("method")
    index = METHODS.index(method) if method in METHODS else UNRECORDED
    return {"_method": np.int32(index), "_fixed_mu": place.record.get("fixed_mu", False)}


def _write_structure(x: crystal.Result, place: Place) -> None:
    place.record.update(structure_of(x).record(place.arrays), symmetry=bool(x._symmetric))


def _read_structure(place: Place) -> dict[str, Any]:
    structure = Structure.restored(place.record, place.arrays)
    return {"_structure": structure, "_symmetric": place.record["symmetry"]}


def _write_interactions(x: lattice.MultiOrbital, place: Place) -> None:
    is_list = isinstance(x.interaction, tuple)
    listed: Any = x.interaction if is_list else [x.interaction]
    place.arrays.update({f"model_interaction_{i}": v for i, v in enumerate(listed)})
    place.record.update(version=2, interactions=len(listed) if is_list else None)
    if x.spinors:
        place.record.update(version=3, spinors=True)


def _read_interactions(place: Place) -> dict[str, Any]:
    count = place.record["interactions"]
    listed = tuple(place.get(f"interaction_{i}") for i in range(count or 1))
    spinors = place.record.get("spinors", False)
    return {"interaction": listed if count else listed[0], "spinors": spinors}


def _write_model(x: Any, place: Place) -> None:
    layout = _ONE_BAND if isinstance(x.model, lattice.Hubbard) else _MULTI_ORBITAL
    layout.write(x.model, place.within("model_"))


def _read_model(place: Place) -> dict[str, Any]:
    layout = _MULTI_ORBITAL if "sites" in place.record else _ONE_BAND
    return {"model": layout.read(place.within("model_"))}


def _write_lattice(x: lattice.Result, place: Place) -> None:
    _write_model(x, place)
    arrays("_distance _scale").write(x, place)


def _read_lattice(place: Place) -> dict[str, Any]:
    model = _read_model(place)["model"]
    if place.has("distance"):
        return {"model": model} | arrays("_distance _scale").read(place)
    # A file of one band need not have the distance of its ladders from their instability.
    v = model.u + (0 if model.v is None else model.v)
    strength: Any = {"flex": abs(v), "gw": -2 * v}.get(place.record["method"], 0)
    distance = 1 - (strength * place.get("chi0_iw")[0].real).max(initial=0)
    return {"model": model, "_distance": distance, "_scale": 1.0}


def _write_baths(x: Any, place: Place) -> None:
    place.record["sites"] = len(x.baths)
    for index, bath in enumerate(x.baths):
        _BATH.write(bath, place.within(f"baths.{index}."))
    arrays("bath_error bath_effect weight_left_out _misfit").write(x, place)


def _read_baths(place: Place) -> dict[str, Any]:
    sites = range(place.record["sites"])
    return arrays("bath_error weight_left_out _misfit").read(place) | {
        "baths": tuple(_BATH.read(place.within(f"baths.{i}.")) for i in sites),
        "bath_effect": place.arrays.get("bath_effect", np.nan),  # a file need not have it
    }


def _write_spin(x: embedding.DmftResult, place: Place) -> None:
    place.record.update(version=2, spinors=x._has_spinors)
    if x._spin is not None:
        place.record["spin"] = "spinor" if x._spin == SPINOR else "collinear"


def _read_spin(place: Place) -> dict[str, Any]:
    spin = custom.SPINS.get(place.record.get("spin", ""))
    return {"_spin": spin, "_has_spinors": place.record.get("spinors", False)}


def _write_band(x: embedding.DmftResult, place: Place) -> None:
    if x._band is not None:
        place.record["band"] = kind = "table" if isinstance(x._band, Table) else "semicircle"
        _BANDS[kind].write(x._band, place.within("band_"))


def _read_band(place: Place) -> dict[str, Any]:
    kind = place.record.get("band")
    return {"_band": _BANDS[kind].read(place.within("band_")) if kind else None}


def _write_sites(x: embedding.DmftResult, place: Place) -> None:
    for index, site in enumerate(x._sites):
        place.record["version"] = 3
        _SITE.write(site, place.within(f"impurities.{index}.", f"impurity {index}"))


def _read_sites(place: Place) -> dict[str, Any]:
    indices = range(place.record["sites"] * ("impurity 0" in place.record))
    places = (place.within(f"impurities.{i}.", f"impurity {i}") for i in indices)
    return {"_sites": tuple(map(_SITE.read, places))}


def _write_seet(x: embedding.SeetResult, place: Place) -> None:
    place.arrays.update(
        {f"double_occupancies.{i}": y for i, y in enumerate(x.double_occupancy)}
    )
    write_typed(x.state, place.within("", "state"))


def _read_seet(place: Place) -> dict[str, Any]:
    state, sites = place.within("", "state"), range(place.record["sites"])
    pairs = tuple(place.get(f"double_occupancies.{i}") for i in sites)
    return {"state": read_typed(state), "double_occupancy": pairs} | _REPORT.read(state)


_PRECISION = Entry(_write_precision, _read_precision)
_DIAGNOSIS = Entry(_write_diagnosis, _read_diagnosis)
_REPORT = joined(plain("converged iterations"), arrays("residuals"))
_EIGENVALUE = optional_arrays("leading_eigenvalue")
_POTENTIALS = Layout(Thermodynamics, optional_arrays("grand_potential free_energy entropy"))
_OF_THE_ENGINE = joined(
    _REPORT,
    _DIAGNOSIS,
    _EIGENVALUE,
    arrays("mu energy frequencies g_iw sigma_iw beta"),
    optional_part("_potentials", _POTENTIALS, "", "potentials"),
)
_ENERGY_PARTS = Layout(EnergyParts, arrays("constant one_body hartree exchange dynamic"))
_AB_INITIO = joined(
    _OF_THE_ENGINE,
    arrays("density_matrix fock g_l sigma_l n_electrons"),
    part("energy_parts", _ENERGY_PARTS, "energy_"),
    Entry(_write_method, _read_method),
)
_SPINORS = Entry(
    lambda x, place: x.spinors and place.record.update(spinors=True),
    lambda place: {"spinors": place.record.get("spinors", False)},
)
_MOLECULE_ORBITALS = Layout(
    Orbitals, optional_arrays("overlap"), plain("dropped differ_by_spin"), _SPINORS
)
_FILLING = optional_arrays("mu filling")
_ONE_BAND = Layout(lattice.Hubbard, arrays("dispersion u"), optional_arrays("v"), _FILLING)
_INTERACTIONS = Entry(_write_interactions, _read_interactions)
_MULTI_ORBITAL = Layout(
    lattice.MultiOrbital, arrays("h"), plain("sites hartree_fock"), _FILLING, _INTERACTIONS
)
_ORDER = Layout(Order, plain("name frame mesh steps pattern"))
_MODEL = Layout(custom.Model, arrays("h"), plain("spin"), _FILLING)
_GAP = joined(_REPORT, arrays("eigenvalue frequencies gap_iw"))
_LATTICE = joined(
    _OF_THE_ENGINE,
    plain("method"),
    arrays("filling stoner sigma_exchange bosonic_frequencies"),
    arrays("chi0_iw chi_spin_iw chi_charge_iw"),
    Entry(_write_lattice, _read_lattice),
)
_BATH = Layout(embedding.Bath, arrays("energies couplings error _mixing"))
_SITE = Layout(BareSite, plain("orbitals"), arrays("h v"))
_BANDS = {
    "semicircle": Layout(Semicircle, arrays("hopping")),
    "table": Layout(Table, arrays("energies dos")),
}
_ERRORS = Layout(
    Errors,
    arrays("mu filling occupations double_occupancy energy density_matrix g_iw sigma_iw"),
    arrays("sigma_static"),
    optional_arrays("order_parameter"),
)
_BATHS = Entry(_write_baths, _read_baths)
_EXCHANGE = joined(
    _PRECISION,
    _self_describing("j j0 j0_single_site charges moments mu n_electrons beta model atoms"),
)
_MAGNET = _self_describing(
    "mu n_electrons vectors mesh cell positions elements orbital_atoms"
)
_DESCRIBED_REPORT = joined(_PRECISION, _self_describing("converged iterations residuals"))
_STATES = _self_describing("energies kernel spectrum coulomb filling _kernel_shape")


RESULTS = {
    "Result": Layout(
        custom.Result,
        _OF_THE_ENGINE,
        arrays("filling density_matrix sigma_static"),
        part("model", _MODEL, "model_"),
    ),
    "molecule.Result": Layout(
        molecule.Result,
        _AB_INITIO,
        optional_part("_orbitals", _MOLECULE_ORBITALS, "", "orbitals"),
        newest_version=3,
    ),
    "crystal.Result": Layout(
        crystal.Result,
        _AB_INITIO,
        arrays("_madelung"),
        Entry(_write_structure, _read_structure),
    ),
    "lattice.Result": Layout(lattice.Result, _LATTICE, newest_version=3),
    "lattice.TpscResult": Layout(
        lattice.TpscResult, _LATTICE, arrays("u_spin u_charge double_occupancy")
    ),
    "lattice.OrderedResult": Layout(
        lattice.OrderedResult,
        _OF_THE_ENGINE,
        plain("method"),
        arrays("order_parameter moments occupations filling sigma_static _distance"),
        optional_arrays("stoner field"),
        part("_order", _ORDER, "", "order"),
        moved(Entry(_write_model, _read_model), "", "model"),
    ),
    "lattice.Transition": Layout(
        lattice.Transition,
        each_field(
            "state",
            lambda x, place, key: write_typed(x, place.within("", key)),
            lambda place, key: read_typed(place.within("", key)),
        ),
        moved(
            joined(_REPORT, plain("superconducting ordered"), arrays("tc floor")),
            "search.",
            "search",
        ),
        part(
            "gap",
            Layout(lattice.GapResult, moved(_GAP, "gap.", "gap"), plain("channel")),
            "",
        ),
    ),
    "lattice.GapResult": Layout(
        lattice.GapResult,
        _DESCRIBED_REPORT,
        _self_describing("eigenvalue frequencies gap_iw channel"),
    ),
    "embedding.Bath": Layout(embedding.Bath, _PRECISION, *_BATH.entries),
    "embedding.ImpurityResult": Layout(
        embedding.ImpurityResult,
        _PRECISION,
        plain("converged"),
        arrays("frequencies g_iw sigma_iw sigma_static density_matrix double_occupancy"),
        arrays("energy grand_potential weight_left_out beta"),
        part("impurity", Layout(embedding.Impurity, arrays("h v")), ""),
        each_field(
            "_method",
            lambda x, place, key: place.record.update({key: x._asdict()}),
            lambda place, key: Method(**place.record[key]),
        ),
    ),
    "embedding.DmftResult": Layout(
        embedding.DmftResult,
        _PRECISION,
        _OF_THE_ENGINE,
        _BATHS,
        arrays(
            "filling double_occupancy density_matrix sigma_static g_l sigma_l "
            "_mu_from_levels"
        ),
        optional_arrays("_levels order_parameter moments"),
        optional_part("_order", _ORDER, "", "order"),
        Entry(_write_spin, _read_spin),
        Entry(_write_band, _read_band),
        optional_part("errors", _ERRORS, "errors_", "errors"),
        Entry(_write_sites, _read_sites),
        newest_version=3,
    ),
    "embedding.SeetResult": Layout(
        embedding.SeetResult, _PRECISION, _EIGENVALUE, _BATHS, Entry(_write_seet, _read_seet)
    ),
    "eliashberg.GapResult": Layout(
        eliashberg.GapResult,
        _DESCRIBED_REPORT,
        _self_describing("eigenvalue frequencies gap_iw"),
    ),
    "eliashberg.Result": Layout(
        eliashberg.Result,
        _PRECISION,
        moved(_REPORT, "state."),
        _DIAGNOSIS,
        _self_describing("frequencies z_iw shift_iw gap_iw mu beta model _may_have_gap"),
    ),
    "eliashberg.Transition": Layout(
        eliashberg.Transition,
        _DESCRIBED_REPORT,
        _self_describing("tc superconducting floor state gap"),
    ),
    "eliashberg.TcDerivatives": Layout(
        eliashberg.TcDerivatives,
        _PRECISION,
        _self_describing("converged tc alpha2f mu_star isotope"),
    ),
    "exchange.Result": Layout(exchange.Result, _EXCHANGE),
    "exchange.SpinorResult": Layout(
        exchange.SpinorResult,
        _EXCHANGE,
        _self_describing(
            "tensor anisotropy anisotropy_error direction transverse torques curvatures"
        ),
    ),
}
_ISOTROPIC = _self_describing("spectrum mu_star cutoff")
# With the models that a result may hold under their own type.
LAYOUTS = RESULTS | {
    "eliashberg.Spectrum": Layout(
        eliashberg.Spectrum, _self_describing("frequencies alpha2f")
    ),
    "eliashberg.Isotropic": Layout(eliashberg.Isotropic, _ISOTROPIC),
    "eliashberg.TruncatedIsotropic": Layout(eliashberg.TruncatedIsotropic, _ISOTROPIC),
    "eliashberg.FullBandwidth": Layout(
        eliashberg.FullBandwidth, _self_describing("spectrum energies dos coulomb")
    ),
    "eliashberg.Anisotropic": Layout(
        eliashberg.Anisotropic, _STATES, _self_describing("weights")
    ),
    "eliashberg.Periodic": Layout(eliashberg.Periodic, _STATES, _self_describing("_mesh")),
    "exchange.TightBinding": Layout(
        exchange.TightBinding, _self_describing("h_up h_down"), _MAGNET
    ),
    "exchange.SpinorTightBinding": Layout(
        exchange.SpinorTightBinding, _self_describing("h"), _MAGNET
    ),
}
