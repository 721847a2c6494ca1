"""`irjax hubbard`."""

import argparse
import itertools
import math
from functools import partial
from typing import Any

from irjax.cli import plotting, solving
from irjax.cli.interrupts import raise_if_interrupted
from irjax.cli.output import print_json, print_table, progress

_SUMMARY = "second order, GF2, GW or FLEX for the Hubbard model"
_EXAMPLES = """examples:
  irjax hubbard
  irjax hubbard --u 4 --filling 0.85 --temperature 0.05 --mesh 64 64 --json
  irjax hubbard --method gw --u 2 --v 0.3 --mu 0 --mesh 16 16 16 -o gw.npz"""
_DEFAULT_FILLING = 0.85
_LABELS = {
    "mu": "chemical potential",
    "filling": "filling",
    "energy": "energy per site",
    "stoner": "Stoner factor",
    "lambda_d": "d-wave eigenvalue",
}


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "hubbard",
        help=_SUMMARY,
        description=f"Run {_SUMMARY},\n"
        "on a chain, or a square or cubic lattice. Energies are in units of the hopping.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(run=_run)
    add, methods = parser.add_argument, ("second-order", "gf2", "gw", "flex")
    add("--method", choices=methods, default="flex", help="default: flex")
    add("--u", type=float, default=4.0, help="on-site interaction (default: 4)")
    add("--v", type=float, help="interaction of nearest neighbours, for gw")
    add(
        "--t-prime",
        type=float,
        default=0.0,
        metavar="TP",
        help="second-neighbour hopping (default: 0)",
    )
    add("--temperature", type=float, default=0.1, metavar="T", help="default: 0.1")
    add(
        "--mesh",
        type=int,
        nargs="+",
        default=[24, 24],
        metavar="N",
        help="k-points along each of 1 to 3 axes (default: 24 24)",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--filling",
        type=float,
        metavar="N",
        help=f"electrons per site (default: {_DEFAULT_FILLING})",
    )
    add("--mu", type=float, help="chemical potential, less the Hartree shift")
    solving.add_accuracy_options(parser, "model", "1e-10")

    add = parser.add_argument_group("output").add_argument
    solving.add_file_options(add, checkpoint=True)
    plotting.add_option(add, "the convergence, the susceptibility and the gap")
    add("--json", action="store_true", help="print the result as JSON")


def _run(arguments: argparse.Namespace) -> int:
    from irjax._checks import positive_number

    solving.require_usable_files(arguments)
    beta = 1 / positive_number(arguments.temperature, "--temperature")
    model = _model(arguments)
    bases = solving.chosen_bases(arguments, model, beta)
    fixed = f"filling {model.filling:g}" if model.mu is None else f"mu = {model.mu:g}"
    v = "" if arguments.v is None else f", V = {arguments.v:g}"
    progress(f"{' x '.join(map(str, model.mesh))} k-points, U = {model.u:g}{v}, {fixed}")
    solving.show_bases(bases)

    result = _solve(arguments, model, bases)
    raise_if_interrupted()
    solving.save_output(arguments.output, result)
    with solving.showing_warnings(arguments.command):
        gap = _d_wave(result) if result.converged else None
    raise_if_interrupted()

    record = {
        "method": arguments.method,
        "converged": bool(result.converged if gap is None else gap.converged),
        "iterations": int(result.iterations),
        "residual": float(result.residual),
        **{
            key: float(getattr(result, key)) for key in ("mu", "filling", "energy", "stoner")
        },
        "lambda_d": float(gap.eigenvalue) if gap and gap.converged else math.nan,
        "mesh": arguments.mesh,
        **solving.accuracy_record(result, bases),
    }
    (print_json if arguments.json else _print_result)(record)
    if arguments.plot:
        from irjax.cli import figures

        figures.of_hubbard(arguments.plot, result, gap)
    return 0 if record["converged"] else 1


def _model(arguments: argparse.Namespace) -> Any:
    from irjax._checks import finite_real
    from irjax.lattice import Hubbard
    from irjax.lattice.hoppings import checked_mesh

    if arguments.v is not None and arguments.method != "gw":
        raise ValueError(f"--v is for --method gw; {arguments.method} takes only --u.")
    for name, value in solving.given(arguments, "t_prime", "v").items():
        finite_real(value, f"--{name.replace('_', '-')}")
    mesh = checked_mesh(arguments.mesh)
    steps = list(itertools.product((-1, 0, 1), repeat=len(mesh)))
    nearest, diagonal = ([r for r in steps if sum(map(abs, r)) == n] for n in (1, 2))
    hoppings = dict.fromkeys(nearest, 1.0) | dict.fromkeys(
        diagonal or [(2,)], arguments.t_prime
    )
    v = None if arguments.v is None else dict.fromkeys(nearest, arguments.v)
    fixed = solving.given(arguments, "mu", "filling") or {"filling": _DEFAULT_FILLING}
    return Hubbard.from_hoppings(hoppings, mesh, arguments.u, v=v, **fixed)


def _solve(arguments: argparse.Namespace, model: Any, bases: Any) -> Any:
    from irjax import lattice

    options = solving.given(arguments, "tol", "max_iterations", "mixing", "checkpoint")
    if arguments.method == "second-order":
        if options:
            flag = next(iter(options)).replace("_", "-")
            raise ValueError(
                f"second-order does not iterate. Leave --{flag} out, or use gf2."
            )
        try:
            return lattice.second_order_result(model, bases)
        except ValueError as error:
            raise ValueError(solving.in_flags(str(error))) from None
    solve = partial(getattr(lattice, arguments.method), model, bases)
    return solving.iterated(arguments, solve, mu=(12, 8), stoner=(11, 8))


def _d_wave(result: Any) -> Any:
    from irjax.lattice import linearised_gap

    try:
        return linearised_gap(result, "d")
    except (ValueError, MemoryError) as error:
        progress(f"no d-wave eigenvalue: {str(error).split('. ')[0]}.")
        return None


def _print_result(record: dict[str, Any]) -> None:
    if record["method"] == "second-order" and record["converged"]:
        print("Second order, from the free Green's function")
    else:
        outcome = "converged" if record["converged"] else "NOT CONVERGED"
        print(
            f"{record['method'].upper()} {outcome} after {record['iterations']} iterations"
        )
    known = [key for key in _LABELS if math.isfinite(record[key])]
    if known:
        print_table([(_LABELS[key], f"{record[key]:12.8f}") for key in known])
