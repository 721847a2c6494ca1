"""The work of `irjax spectrum`, for a table and for each kind of saved result."""

import argparse
import re
import warnings
import zipfile
from typing import Any

import numpy as np

import irjax
from irjax import continuation
from irjax._arrays import is_single_precision
from irjax._checks import positive_number, type_name
from irjax.cli.output import progress
from irjax.continuation.inputs import MAX_POINTS, checked_inputs
from irjax.continuation.window import sufficient_wmax
from irjax.formats import green_table
from irjax.formats.green_table import GreenTable

_TABLE_OPTIONS = (
    *("beta", "statistics", "axis", "columns", "error_columns", "errors", "negate"),
    *("norm", "constant", "wmax", "method"),
)
_WIDEST = 2.0**15  # the Λ up to which a window is sought
_POINTS, _MOST_POINTS = 401, 100_000
_MOST_FOR_COVARIANCE = 1000
_IN_FLAGS = {
    "Pass minus the data": "Give --negate",
    "constant=True": "--constant",
    "the moments are": "--norm is",
    "needs maxent": "needs --method maxent",
    "need poles": "need --method poles",
    "Give errors": "Give --errors",
    "Raise errors": "Raise --errors",
}


def record_of(arguments: argparse.Namespace) -> dict[str, Any]:
    _require_usable_output(arguments)
    if arguments.file is None:
        return _of_table(arguments, _example(arguments))
    if zipfile.is_zipfile(arguments.file):
        return _of_result(arguments, irjax.load(arguments.file))
    with open(arguments.file, "rb") as file:  # a wrong path is the first thing to hear of
        if file.read(4) == b"\x89HDF":
            raise ValueError(
                f"{arguments.file} is an HDF5 file. Write G to a table of text, with one "
                "row for each time or frequency."
            )
    if arguments.beta is None or arguments.statistics is None:
        raise ValueError(
            "A table needs --beta, and --statistics F or B. They are never guessed."
        )
    options = (
        arguments.statistics,
        arguments.axis,
        arguments.columns,
        arguments.error_columns,
    )
    table = green_table.read(
        arguments.file, positive_number(arguments.beta, "--beta"), *options
    )
    progress(f"{arguments.file}: {len(table.values)} {table.layout}")
    return _of_table(arguments, table)


def _require_usable_output(arguments: argparse.Namespace) -> None:
    if arguments.broadening is not None and not 0 <= arguments.broadening < np.inf:
        raise ValueError("--broadening must be zero or positive.")
    low, high, count = arguments.omega or (0, 1, 2)
    if not (-np.inf < low < high < np.inf and 2 <= count <= _MOST_POINTS and count % 1 == 0):
        raise ValueError(
            f"--omega takes MIN below MAX, and a count from 2 to {_MOST_POINTS}."
        )


def _example(arguments: argparse.Namespace) -> GreenTable:
    if arguments.statistics == "B":
        raise ValueError("The built-in example is fermionic. Give a file.")
    arguments.statistics = "F"
    arguments.beta = positive_number(
        40.0 if arguments.beta is None else arguments.beta, "--beta"
    )
    progress(f"a semicircle on [-2, 2] at beta = {arguments.beta:g}, noise 1e-5 (built in)")
    n = np.arange(1, 400, 2)
    nu, noise = np.pi * n / arguments.beta, np.random.default_rng(0).normal(size=(len(n), 2))
    return GreenTable(
        None, n, -2j / (nu + np.hypot(nu, 2)) + 1e-5 * noise @ [1, 1j], None, ""
    )


def _of_table(arguments: argparse.Namespace, table: GreenTable) -> dict[str, Any]:
    if len(table.values) > MAX_POINTS:
        raise ValueError(
            f"A table is limited to {MAX_POINTS} rows. Average neighbouring ones."
        )
    values = -table.values if arguments.negate else table.values
    options = {
        **_noise_of(arguments, table),
        "moments": None if arguments.norm is None else [arguments.norm],
        "constant": arguments.constant,
    }
    if (wmax := arguments.wmax) is None:
        widest = _sampling(arguments, table, _WIDEST / arguments.beta)
        wmax = sufficient_wmax(checked_inputs(widest, values, 0, omega=None, **options).data)
        progress(f"the spectrum is taken to lie within {wmax:g}; --wmax sets that")
    method = arguments.method or "maxent"
    with warnings.catch_warnings(record=True) as caught:
        found = getattr(continuation, method)(
            _sampling(arguments, table, wmax), values, **options
        )
    for warning in caught:
        message = re.sub(
            "|".join(_IN_FLAGS), lambda x: _IN_FLAGS[x[0]], str(warning.message)
        )
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    return _described(arguments, method, found) | {
        "beta": arguments.beta,
        "wmax": float(wmax),
    }


def _noise_of(arguments: argparse.Namespace, table: GreenTable) -> dict[str, Any]:
    if arguments.errors is not None or table.errors is None:
        return {"errors": arguments.errors, "covariance": None}
    if len(table.errors) == 2 and len(table.values) <= _MOST_FOR_COVARIANCE:
        return {"errors": None, "covariance": np.diag(table.errors.ravel() ** 2)}
    return {"errors": np.mean(table.errors**2, axis=0) ** 0.5, "covariance": None}


def _sampling(arguments: argparse.Namespace, table: GreenTable, wmax: float) -> Any:
    eps = 1e-6 if is_single_precision() else None
    # It only carries the points, so one function is enough.
    basis = irjax.FiniteTempBasis(
        arguments.statistics, arguments.beta, wmax, eps, max_size=1
    )
    if table.n is None:
        return irjax.TauSampling(basis, table.tau)
    return irjax.MatsubaraSampling(basis, table.n)


def _described(arguments: argparse.Namespace, method: str, found: Any) -> dict[str, Any]:
    record = {
        "method": method,
        "converged": bool(found.converged),
        "chi2": float(found.chi2),
        "dof": int(found.dof),
        "noise": None if np.isnan(found.noise) else float(found.noise),
        "constant": float(found.constant),
    }
    if method == "poles":
        x, weights = np.asarray(found.energies), np.asarray(found.residues)
        record["poles"] = np.column_stack([x, weights]).tolist()
    else:
        x = np.asarray(found.omega)
        weights = np.asarray(found.spectrum) * np.gradient(x)
    omega, broadening = _energies(arguments, x, weights, sharp=method == "poles")
    while arguments.omega is None and not broadening and len(omega) < _MOST_POINTS / 4:
        a = np.asarray(found.spectral_function(omega))
        total = np.abs(weights).sum()
        if not abs(np.trapezoid(abs(a), omega) - total) > 0.01 * total:
            break
        omega = np.linspace(omega[0], omega[-1], 4 * len(omega) - 3)  # a peak was missed
    record |= {"weight": float(weights.sum())} | _curve(
        found.spectral_function, omega, broadening
    )
    if arguments.error_band:
        progress("resampling")
        record["error_band"] = found.error_band(omega, broadening).tolist()
    return record


def _energies(arguments: argparse.Namespace, x: Any, weights: Any, sharp: bool) -> Any:
    """And the broadening. By default they cover all but a thousandth of the weight."""
    order = np.argsort(np.abs(x))
    total = np.nan_to_num(np.cumsum(np.abs(weights[order])))
    reach = 1.25 * np.abs(x[order])[np.searchsorted(total, 0.999 * total[-1])] or 1.0
    low, high, count = arguments.omega or (-reach, reach, _POINTS)
    omega, step = np.linspace(low, high, int(count), retstep=True)
    return omega, 2 * float(
        step
    ) * sharp if arguments.broadening is None else arguments.broadening


def _curve(spectrum: Any, omega: Any, broadening: float) -> dict[str, Any]:
    a = spectrum(omega, broadening)
    return {"broadening": broadening, "omega": omega.tolist(), "spectrum": a.tolist()}


def _of_result(arguments: argparse.Namespace, result: Any) -> dict[str, Any]:
    from irjax.embedding import spectra as of_dmft
    from irjax.lattice.spectra import local_spectrum

    result = result.state if isinstance(result, irjax.embedding.SeetResult) else result
    for name in _TABLE_OPTIONS:
        if vars(arguments)[name] is not None:
            raise ValueError(
                f"--{name.replace('_', '-')} is for a table. Leave it out here."
            )
    if isinstance(result, irjax.lattice.Result):
        progress("the density of states of one spin, with omega measured from mu")
        record = _described(arguments, "maxent", local_spectrum(result))
    elif isinstance(result, irjax.embedding.DmftResult):
        progress("the local spectrum of one spin, with omega measured from mu")
        record = _described(arguments, "maxent", of_dmft.local_spectrum(result))
    elif arguments.error_band:
        raise ValueError(
            "--error-band is for a table or a lattice result. Leave it out here."
        )
    elif isinstance(result, irjax.molecule.Result):
        record = _of_molecule(arguments, result)
    elif isinstance(result, irjax.crystal.Result):
        record = _of_crystal(arguments, result)
    elif isinstance(result, irjax.eliashberg.Result):
        record = _of_superconductor(arguments, result)
    else:
        raise ValueError(
            f"{arguments.file} holds a {type_name(result)}, which has no spectrum. "
            "Give the result of a molecule, a crystal, a lattice, DMFT or a superconductor."
        )
    return record | {"converged": record["converged"] and bool(result.converged)}


def _of_molecule(arguments: argparse.Namespace, result: Any) -> dict[str, Any]:
    progress(f"the spectrum of both spins, {_omega_beside_mu(result)}")
    found = irjax.molecule.quasiparticles(result)
    levels, filled = np.asarray(found.energies), np.asarray(found.filled)
    edges = levels[filled].max(initial=-np.inf), np.nanmin(levels[~filled], initial=np.inf)
    return _of_levels(arguments, found, 3 * np.nan_to_num(edges, posinf=0, neginf=0))


def _omega_beside_mu(result: Any) -> str:
    mu = " and ".join(f"{x:.6g}" for x in np.ravel(result.mu))
    return f"with omega in the unit of the integrals, and mu at {mu}"


def _of_levels(arguments: argparse.Namespace, found: Any, shown: Any) -> dict[str, Any]:
    energies = _energies(arguments, shown, np.ones(len(shown)), sharp=True)
    record = {"method": "quasiparticles", "converged": True, "chi2": None}
    return record | _curve(found.density_of_states, *energies)


def _of_crystal(arguments: argparse.Namespace, result: Any) -> dict[str, Any]:
    from irjax.crystal.levels import on_mesh

    progress(f"the states of a cell, of both spins, {_omega_beside_mu(result)}")
    found = on_mesh(result)
    return _of_levels(
        arguments, found, np.asarray(found.energies)[np.isfinite(found.energies)]
    )


def _of_superconductor(arguments: argparse.Namespace, state: Any) -> dict[str, Any]:
    if arguments.broadening or np.ndim(state.gap_iw) > 1:
        raise ValueError(
            "A superconductor must have one band here, and takes no --broadening. For more, "
            "use eliashberg.real_axis."
        )
    progress("the tunnelling density of states, with omega in meV")
    omega, _ = _energies(
        arguments, 4 * np.asarray(state.gap_iw[:1]), np.ones(1), sharp=False
    )
    found = irjax.eliashberg.real_axis(state, omega)
    record = {"method": "eliashberg", "converged": bool(found.converged), "chi2": None}
    return record | {"omega": omega.tolist(), "spectrum": found.dos.tolist()}
