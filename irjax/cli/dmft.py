"""`irjax dmft`."""

import math
import os
import warnings
from argparse import Namespace
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from irjax import embedding, load
from irjax._arrays import is_single_precision
from irjax.cli import hubbard_input, saving, solving
from irjax.cli.commands import TEMPERATURE
from irjax.cli.dmft_figure import draw_dmft
from irjax.cli.figures import draw_order
from irjax.cli.flags import corners_of, given, refuse
from irjax.cli.order import heated, order_keywords, order_record, order_rows, print_scan
from irjax.cli.output import Report, in_flags, print_outcome, print_table
from irjax.cli.process import raise_if_interrupted
from irjax.cli.susceptibility import susceptibility_record, susceptibility_rows
from irjax.embedding import Bethe
from irjax.embedding.continued import Quasiparticles
from irjax.embedding.dmft import first_bath
from irjax.embedding.local import site_sizes, with_independent_blocks_apart
from irjax.embedding.response.limits import require_few_orbitals
from irjax.embedding.starts import STARTS
from irjax.kspace import paths

_LABELS = {
    "mu": "chemical potential",
    "filling": "filling",
    "occupations": "occupations",
    "double_occupancy": "double occupancy",
    "z": "Z, from the lowest frequency",
    "mass": "mass m*/m, by continuation",
    "scattering_rate": "scattering rate, -Im Sigma(0)",
    "energy": "energy per cell",
    "free_energy": "free energy per cell",
}
_MOMENTA = 201
_OF_MONTE_CARLO = "seconds", "seed", "cycles"
_OF_BATH = {"bath_levels": (11, 0), "bath_error": (10, 6)}


def run(arguments: Namespace) -> Report:
    saving.require_usable_files(arguments, "embedding.DmftResult", arguments.wannier)
    beta = solving.beta_of(arguments, TEMPERATURE)
    if arguments.bath is not None and (arguments.bath < 0 or arguments.solver != "exact"):
        raise ValueError("--bath is a number of levels, from 0 on, and for --solver exact.")
    order = order_keywords(arguments)
    options = _options(arguments) | order
    model, route = _model(arguments)
    if arguments.susceptibility:
        _require_susceptibility(arguments, model, order)
    bases = solving.chosen_bases(arguments, model, beta)
    solving.show_bases(bases)

    solve = partial(embedding.dmft, model, bases, **options)
    columns = {"mu": (12, 8)} | (_OF_BATH if arguments.solver == "exact" else {})
    try:
        result = solving.iterated(arguments, solve, **columns)
    except ValueError as error:
        raise ValueError(in_flags(str(error))) from None
    raise_if_interrupted()
    saving.save_output(arguments.output, result)

    record = _record(arguments, result) | solving.accuracy_record(result, bases)
    chi = (
        susceptibility_record(result)
        if arguments.susceptibility and result.converged
        else None
    )
    record["susceptibility"] = chi
    draw = partial(draw_dmft, result, model, route, bool(chi and chi["spin"]["stable"]))
    if order:
        options |= given(arguments, "tol", "max_iterations", "mixing", "stable")
        is_dear = arguments.solver == "cthyb" and arguments.plot and not arguments.scan
        scan = (
            [result]
            if is_dear
            else heated(
                arguments,
                result,
                lambda beta, start: embedding.dmft(
                    model, bases.rescale(beta), **options | {"start": start}
                ),
            )
        )
        record, draw = record | order_record(result, order, scan), partial(draw_order, scan)
    return Report(
        record, partial(_print_result, bool(arguments.wannier)), draw, record["converged"]
    )


def _require_susceptibility(arguments: Namespace, model: Any, order: Any) -> None:
    """Before the loop, which may be long."""
    if order or arguments.solver != "exact" or getattr(model, "spinors", False):
        raise ValueError(
            "--susceptibility is for a paramagnet without spinors, and for --solver exact."
        )
    if is_single_precision():
        raise ValueError("--susceptibility needs double precision.")
    sizes = site_sizes(
        with_independent_blocks_apart(model) if arguments.bath is None else model
    )
    try:
        for size, levels in zip(sizes, first_bath(arguments.bath, sizes), strict=True):
            require_few_orbitals(size, size + levels)
    except ValueError as error:
        raise ValueError(in_flags(str(error))) from None


def _model(arguments: Namespace) -> tuple[Any, paths.Path | None]:
    """With the path of its plotted bands."""
    hubbard_input.require_fitting_flags(
        arguments, (), (*hubbard_input.OF_ORBITALS, "mesh", "double_counting", "path")
    )
    fixed = given(arguments, "mu", "filling")
    if arguments.wannier is None:
        u = 4.0 if arguments.u is None else arguments.u
        model = Bethe(u, **fixed or {"filling": 1.0})
        hubbard_input.show_model(model, f"the Bethe lattice, U = {u:g}")
        return model, None
    model, family = hubbard_input.orbitals_of(arguments, fixed)
    hubbard_input.show_model(model, family.couplings)
    return model, _route(arguments, model.mesh, family.cell)


def _route(arguments: Namespace, mesh: tuple[int, ...], vectors: Any) -> paths.Path | None:
    periodic = np.pad(mesh, (0, 3 - len(mesh))) > 1
    if not arguments.plot or order_keywords(arguments) or not periodic.any():
        refuse(arguments, ["path"], "is for the --plot of bands, without --order or --field")
        return None
    cell = None if vectors is None else paths.Cell(np.asarray(vectors), periodic)
    corners = corners_of(arguments.path)
    if corners is None and cell:
        return paths.default_path(_MOMENTA, cell)
    route = paths.path_through(corners or paths.face_to_face(periodic), _MOMENTA, cell)
    if route.momenta[:, ~periodic].any():
        raise ValueError("--path must be 0 along an axis on which the mesh has one point.")
    return route


def _options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, "solver", "bath", "start", "double_counting")
    if arguments.solver == "cthyb":
        refuse(
            arguments,
            ["tol", "max_iterations"],
            "is not for Monte Carlo, which ends at its noise",
        )
        if arguments.cycles is not None:
            refuse(arguments, ["seconds"], "contradicts --cycles")
        options["solver"] = embedding.Cthyb(**given(arguments, *_OF_MONTE_CARLO))
    else:
        refuse(arguments, _OF_MONTE_CARLO, "is for --solver cthyb")
    if arguments.start is not None and arguments.start not in STARTS:
        if not os.path.exists(arguments.start):
            raise ValueError(f"--start {arguments.start} is not metal, insulator or a file.")
        options["start"] = load(arguments.start)
        if not isinstance(options["start"], embedding.DmftResult):
            raise ValueError(f"--start {arguments.start} is not a result of irjax dmft.")
    with suppress(KeyError, ValueError):
        options["double_counting"] = float(options["double_counting"])
    return options


def _measured(arguments: Namespace, of: Any, **by_orbital: Any) -> dict[str, Any]:
    """From a result, or from its errors."""
    by_orbital["occupations"] = of.occupations
    shape = (-1,) if arguments.wannier else ()
    return {
        **{x: float(getattr(of, x)) for x in ("mu", "filling", "energy")},
        "double_occupancy": of.double_occupancy.tolist(),
        **{x: np.asarray(y).reshape(shape).tolist() for x, y in by_orbital.items()},
    }


def _of_orbitals(result: Any, rows: Any) -> Any:
    """The mean of each orbital's spins, in the first cell."""
    count, rows = len(result.occupations), np.asarray(rows)
    return rows if result._spin is None else rows[: 2 * count].reshape(-1, 2).mean(axis=1)


def _slope(result: Any, sigma: Any) -> Any:
    lowest = np.diagonal(np.atleast_2d(np.asarray(sigma)[0])).imag
    return _of_orbitals(result, lowest) / np.asarray(result.frequencies)[0]


def _quasiparticles(result: Any) -> dict[str, Any]:
    """They are NaN if Σ cannot be continued."""
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        if result.converged:
            found = embedding.quasiparticles(result)._asdict()
            return {x: _of_orbitals(result, y) for x, y in found.items()}
    return dict.fromkeys(Quasiparticles._fields, np.nan * np.asarray(result.occupations))


def _record(arguments: Namespace, result: Any) -> dict[str, Any]:
    potentials = result._potentials if result.converged else None
    z, errors = 1 / (1 - _slope(result, result.sigma_iw)), result.errors
    of_solver = "bath_error", "bath_effect", "weight_left_out"
    return {
        "method": "dmft",
        "solver": arguments.solver,
        **solving.convergence_record(result),
        **_measured(arguments, result, z=z, **_quasiparticles(result)),
        "free_energy": float(potentials.free_energy) if potentials else math.nan,
        "errors": errors
        and _measured(arguments, errors, z=z**2 * _slope(result, errors.sigma_iw)),
        **{x: float(getattr(result, x)) for x in of_solver},
        "bath_levels": [x.energies.shape[-1] for x in result.baths],
    }


def _print_result(has_momenta: bool, record: dict[str, Any]) -> None:
    print_outcome("dmft", record)
    rows = []
    for key, label in _LABELS.items():
        values, errors = (
            np.ravel(record[key]),
            record.get(f"{key}_error", (record["errors"] or {}).get(key)),
        )
        texts = [f"{x:12.8f}" for x in values]
        if errors is not None:
            texts = [
                f"{x:12.5f} +- {y:.5f}"
                for x, y in zip(values, np.ravel(errors), strict=True)
            ]
        if np.isfinite(values).any() and (key != "occupations" or len(values) > 1):
            rows.append((label, " ".join(texts)))
    rows += [
        (label, " ".join(f"{x:12.8f}" for x in row)) for label, row in order_rows(record)
    ]
    if record["solver"] == "exact":
        levels = " + ".join(map(str, record["bath_levels"]))
        rows.append((f"error of {levels} bath levels", f"{record['bath_error']:12.1e}"))
        rows.append(("its effect on the answer, about", f"{record['bath_effect']:12.2%}"))
    rows += susceptibility_rows(record["susceptibility"] or {}, has_momenta)
    if rows:
        print_table(rows)
    print_scan(record)
