"""`irjax gf2` and `irjax gw`."""

import argparse
import re
import warnings
from pathlib import Path
from typing import Any

from irjax.cli.output import print_json, print_table, progress

EXAMPLE = Path(__file__).with_name("water.fcidump")

_SUMMARIES = {
    "gf2": "self-consistent second-order perturbation theory for a closed-shell molecule",
    "gw": "self-consistent GW for a closed-shell molecule",
}
_SOLVER_OPTIONS = ("tol", "max_iterations", "mixing")


def add_commands(commands: Any) -> None:
    for name, summary in _SUMMARIES.items():
        parser = commands.add_parser(
            name,
            help=summary,
            description=f"Run {summary}.\nEnergies are in Hartree.",
            epilog=f"examples:\n  irjax {name}\n  irjax {name} FCIDUMP --beta 100 --json",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        parser.set_defaults(run=_run)
        add = parser.add_argument
        add("fcidump", nargs="?", metavar="FCIDUMP", help="default: water in STO-3G")
        add("--beta", type=float, default=1000.0, help="1/temperature (default: 1000)")
        add("--wmax", type=float, help="frequency cutoff (default: from the integrals)")
        add("--eps", type=float, help="accuracy of the basis (default: 2.2e-16)")
        add("--tol", type=float, help="residual at which to stop (default: 1e-9)")
        add("--max-iterations", type=int, metavar="N", help="default: 200")
        add("--mixing", type=float, help="fraction of each step taken (default: 0.7)")
        add("--json", action="store_true", help="print the result as JSON")


def _run(arguments: argparse.Namespace) -> int:
    import jax

    from irjax import FiniteTempBasisSet, molecule

    built_in = arguments.fcidump is None
    system = molecule.read_fcidump(EXAMPLE if built_in else arguments.fcidump)
    if arguments.wmax is None:
        bases = system.choose_bases(arguments.beta, arguments.eps)
    else:
        bases = FiniteTempBasisSet(arguments.beta, arguments.wmax, arguments.eps)
    name = "water in STO-3G (built in)" if built_in else arguments.fcidump
    progress(f"{name}: {system.n_electrons} electrons in {system.n_orbitals} orbitals")
    progress(
        f"beta = {bases.beta:g}, wmax = {bases.wmax:g}, {bases.basis_f.size} basis functions"
    )

    options = {key: vars(arguments)[key] for key in _SOLVER_OPTIONS}
    options = {key: value for key, value in options.items() if value is not None}
    solver = getattr(molecule, arguments.command)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        result = solver(system, bases, callback=_show_iteration, **options)
    jax.effects_barrier()
    for warning in caught:
        progress(f"irjax {arguments.command}: warning: {_in_flags(str(warning.message))}")

    record = {
        "method": arguments.command,
        "converged": bool(result.converged),
        "iterations": int(result.iterations),
        "residual": float(result.residual),
        "energy": float(result.energy),
        "energy_parts": {k: float(v) for k, v in vars(result.energy_parts).items()},
        "mu": float(result.mu),
        "electrons": float(result.density_matrix.trace()),
        "diagnosis": {
            "ok": bool(result.diagnosis),
            "cause": result.diagnosis.cause,
            "tail": float(result.diagnosis.tail),
            "limit": float(result.diagnosis.limit),
        },
        "beta": bases.beta,
        "wmax": bases.wmax,
        "basis_size": bases.basis_f.size,
    }
    (print_json if arguments.json else _show_result)(record)
    return 0 if result.converged else 1


def _in_flags(advice: str) -> str:
    """'Raise max_iterations' becomes 'Raise --max-iterations'."""
    keyword = r"(?<=[Rr]aise |lower )(wmax|tol|mixing|max_iterations)"
    return re.sub(keyword, lambda match: "--" + match[0].replace("_", "-"), advice)


def _show_iteration(step: Any) -> None:
    if step.iteration == 1:
        progress(f"{'iteration':>9}  {'energy':>16}  {'residual':>8}")
    progress(f"{step.iteration:9d}  {step.energy:16.9f}  {step.residual:8.1e}")


def _show_result(record: dict[str, Any]) -> None:
    outcome = "converged" if record["converged"] else "NOT CONVERGED"
    print(f"{record['method'].upper()} {outcome} after {record['iterations']} iterations")
    parts = record["energy_parts"].items()
    energies = [
        ("total energy", record["energy"]),
        *((f"  {name.replace('_', '-')}", value) for name, value in parts),
        ("chemical potential", record["mu"]),
    ]
    rows = [(label, f"{value:16.9f} Hartree") for label, value in energies]
    print_table([*rows, ("electrons", f"{record['electrons']:16.9f}")])
