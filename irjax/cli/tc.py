"""`irjax tc`."""

import argparse
import math
from typing import Any

from irjax.cli import plotting, solving, tc_input
from irjax.cli.interrupts import raise_if_interrupted
from irjax.cli.output import print_json, print_table, progress

_SUMMARY = "Tc and the gap of a phonon superconductor, from its alpha2F file"
_EXAMPLES = """examples:
  irjax tc
  irjax tc Nb.a2F --column 15 --mu-star 0.13 --cutoff 300 --gap
  irjax tc Nb.a2F --column 15 --dos Nb.dos --coulomb 0.43 --json"""
_FRACTIONS_OF_TC = (0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_LABELS = {
    "lambda": ("lambda", ""),
    "omega_log": ("omega_log", "meV"),
    "allen_dynes": ("Allen-Dynes estimate", "K"),
    "tc": ("Tc", "K"),
    "isotope": ("isotope coefficient", ""),
    "dtc_dmu_star": ("dTc/dmu*", "K"),
}


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "tc",
        help=_SUMMARY,
        description=f"Find {_SUMMARY},\nin isotropic Migdal-Eliashberg theory.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(run=_run)
    tc_input.add_options(parser)
    solving.add_accuracy_options(parser, "spectrum, in meV", "1e-10", mixing="1")

    add = parser.add_argument_group("output").add_argument
    add(
        "--floor",
        type=float,
        default=0.1,
        metavar="T",
        help="lowest temperature to try, in K (default: 0.1)",
    )
    add(
        "--gap",
        type=float,
        nargs="*",
        metavar="T",
        help="also the gap at these temperatures in K, or at nine below Tc",
    )
    add(
        "--derivatives",
        action="store_true",
        help="also the isotope coefficient, dTc/dmu*, and in JSON dTc/dalpha2F",
    )
    solving.add_file_options(add)
    plotting.add_option(add, "alpha2F and the gap")
    add("--json", action="store_true", help="print the result as JSON")


def _run(arguments: argparse.Namespace) -> int:
    from irjax import eliashberg
    from irjax._checks import positive_number
    from irjax.eliashberg.units import inverse

    solving.require_usable_files(arguments, arguments.file, arguments.dos)
    floor = positive_number(arguments.floor, "--floor")
    for temperature in arguments.gap or ():
        if positive_number(temperature, "--gap") < floor:
            raise ValueError(f"--gap {temperature:g} is below {floor:g} K. Lower --floor.")
    with solving.showing_warnings(arguments.command):
        model, record = tc_input.model_of(arguments)
        bases = solving.chosen_bases(arguments, model, float(inverse(floor)))
    progress(f"{bases.basis_f.size} basis functions, down to {floor:g} K")

    options = solving.given(arguments, "tol", "max_iterations", "mixing")
    with solving.showing_warnings(arguments.command):
        found = eliashberg.critical_temperature(model, bases, callback=_show, **options)
        raise_if_interrupted()
        record |= {
            "tc": float(found.tc),
            "superconducting": bool(found.superconducting),
            "converged": bool(found.converged),
            "iterations": int(found.iterations),
            "floor": floor,
            "precision": arguments.precision,
            "basis_size": bases.basis_f.size,
        }
        if arguments.derivatives and found.superconducting:
            progress("differentiating Tc")
            record |= _derivatives(model, bases, options)
        if arguments.gap is not None:
            below_tc = [f * record["tc"] for f in _FRACTIONS_OF_TC]
            temperatures = arguments.gap or [t for t in below_tc if t >= floor]
            record["gap"] = [_gap(model, bases, t, options) for t in temperatures]
            record["converged"] &= all(row["converged"] for row in record["gap"])
    (print_json if arguments.json else _print_result)(record)
    solving.save_output(arguments.output, found)
    if arguments.plot:
        from irjax.cli import figures

        figures.of_tc(arguments.plot, found, record)
    return 0 if record["converged"] else 1


def _show(step: Any) -> None:
    if step.iteration == 1:
        progress(f"{'T (K)':>16}  {'eigenvalue':>13}")
    progress(f"{step.temperature:16.10f}  {step.eigenvalue:13.10f}")


def _derivatives(model: Any, bases: Any, options: dict[str, Any]) -> dict[str, Any]:
    from irjax.eliashberg import tc_derivatives

    derivatives: Any = tc_derivatives(model, bases, **options)
    raise_if_interrupted()
    return {
        "isotope": float(derivatives.isotope),
        "dtc_dmu_star": math.nan
        if derivatives.mu_star is None
        else float(derivatives.mu_star),
        "frequencies": model.spectrum.frequencies.tolist(),
        "dtc_dalpha2f": derivatives.alpha2f.tolist(),
    }


def _gap(model: Any, bases: Any, temperature: float, options: Any) -> dict[str, Any]:
    from irjax.eliashberg import superconducting_state

    progress(f"solving for the gap at {temperature:g} K")
    state = superconducting_state(model, bases, temperature, **options)
    raise_if_interrupted()
    delta, z = (
        x.tolist()[0] if state.converged else math.nan for x in (state.gap_iw, state.z_iw)
    )
    return {
        "temperature": temperature,
        "delta": delta,
        "z": z,
        "converged": bool(state.converged),
    }


def _print_result(record: dict[str, Any]) -> None:
    rows = tc_input.described(record)
    for key, (label, unit) in _LABELS.items():
        if math.isfinite(record.get(key, math.nan)):
            rows.append((label, f"{record[key]:#.6g} {unit}".rstrip()))
        elif key == "tc":
            none = f"not superconducting above {record['floor']:g} K"
            rows.append((label, none if record["converged"] else "NOT CONVERGED"))
    print_table(rows)
    if record.get("gap"):
        print(f"\n{'T (K)':>10}  {'Delta (meV)':>12}  {'Z':>9}    at the frequency pi T")
        for row in record["gap"]:
            values = f"{row['delta']:12.6f}  {row['z']:9.6f}"
            shown = values if row["converged"] else "NOT CONVERGED"
            print(f"{row['temperature']:10.4f}  {shown}")
