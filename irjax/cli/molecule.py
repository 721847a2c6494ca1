"""`irjax gf2` and `irjax gw`."""

import argparse
import os
import time
from pathlib import Path
from typing import Any

from irjax.cli import plotting, solving
from irjax.cli.interrupts import raise_if_interrupted
from irjax.cli.output import print_json, progress, writing
from irjax.formats.atomic import require_writable

EXAMPLE = Path(__file__).with_name("water.fcidump")

_SUMMARIES = {
    "gf2": "self-consistent second-order perturbation theory for a molecule",
    "gw": "self-consistent GW for a molecule",
}
_SOLVER_OPTIONS = ("mu", "tol", "max_iterations", "mixing", "checkpoint")
_EXAMPLES = """examples:
  irjax {0}
  irjax {0} FCIDUMP --beta 100 --json
  irjax {0} OH.xyz --basis cc-pvdz --spin 1 --checkpoint OH.chk -o OH.npz"""


def add_commands(commands: Any) -> None:
    for name, summary in _SUMMARIES.items():
        parser = commands.add_parser(
            name,
            help=summary,
            description=f"Run {summary}.\nEnergies are in Hartree.",
            epilog=_EXAMPLES.format(name),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        parser.set_defaults(run=_run)
        add = parser.add_argument
        add("file", nargs="?", metavar="FILE", help="FCIDUMP, or XYZ in Å (default: water)")
        add("--beta", type=float, default=1000.0, help="1/temperature (default: 1000)")
        add(
            "--mu", type=float, help="fix the chemical potential, and not the electron count"
        )
        add("--unrestricted", action="store_true", help="let the spins of a singlet differ")
        add(
            "--cholesky",
            type=float,
            metavar="TOL",
            help="use factors that give each integral to TOL",
        )

        add = parser.add_argument_group("for an XYZ file, which needs PySCF").add_argument
        add("--basis", metavar="NAME", help="such as cc-pvdz")
        add("--charge", type=int, metavar="N", help="default: 0")
        add("--spin", type=int, metavar="N", help="unpaired electrons (default: 0 or 1)")
        add("--ecp", metavar="NAME", help="core potential (default: that of the basis set)")
        add("--density-fit", action="store_true", default=None, help="fit the integrals")
        add("--aux-basis", metavar="NAME", help="fit them in this (default: PySCF's choice)")

        solving.add_accuracy_options(parser, "integrals", "1e-9")

        add = parser.add_argument_group("output").add_argument
        add(
            "--checkpoint",
            metavar="FILE",
            help="save each iteration here, and resume from it",
        )
        add("-o", "--output", metavar="FILE", help="save the result, for irjax.load")
        plotting.add_option(add, "the convergence and the IR coefficients")
        add("--json", action="store_true", help="print the result as JSON")


def _run(arguments: argparse.Namespace) -> int:
    from irjax.cli.molecule_input import read_system
    from irjax.cli.molecule_report import print_result, record_of
    from irjax.molecule.integrals import is_factorised

    _require_usable_files(arguments)
    system = read_system(arguments)
    bases = solving.chosen_bases(arguments, system, arguments.beta)
    name, count = arguments.file or "water in STO-3G (built in)", system.n_electrons
    electrons = "{} up and {} down".format(*count) if isinstance(count, tuple) else count
    if arguments.mu is not None:
        electrons = f"mu = {arguments.mu:g} decides the number of"
    factors = f", {system.v.shape[-3]} factors" if is_factorised(system.v.shape) else ""
    progress(f"{name}: {electrons} electrons in {system.n_orbitals} orbitals{factors}")
    solving.show_bases(bases)

    result = _solve(arguments, system, bases)
    record = record_of(arguments.command, system, result, bases)
    (print_json if arguments.json else print_result)(record)
    solving.save_output(arguments.output, result)
    if arguments.plot:
        from irjax.cli import figures

        figures.of_molecule(arguments.plot, result)
    return 0 if result.converged else 1


def _require_usable_files(arguments: argparse.Namespace) -> None:
    outputs = [path for path in (arguments.output, arguments.checkpoint) if path is not None]
    paths = [os.path.realpath(path) for path in (*outputs, arguments.file or EXAMPLE)]
    if len(set(paths)) < len(paths):
        raise ValueError("The input, --checkpoint and --output must be different files.")
    solving.require_usable_output(arguments.output)
    if arguments.checkpoint is not None:
        with writing(arguments.checkpoint):
            require_writable(arguments.checkpoint)


def _solve(arguments: argparse.Namespace, system: Any, bases: Any) -> Any:
    from irjax import molecule

    options = solving.given(arguments, *_SOLVER_OPTIONS)
    checkpoint = arguments.checkpoint
    resumes = checkpoint is not None and os.path.exists(checkpoint)
    start = time.monotonic()

    def show(step: Any) -> None:
        raise_if_interrupted()
        if step.iteration == 1:
            if resumes:
                progress(f"resumed from {checkpoint}")
            progress(f"{'iteration':>9}  {'energy':>16}  {'residual':>8}  {'seconds':>8}")
        seconds = time.monotonic() - start
        progress(
            f"{step.iteration:9d}  {step.energy:16.9f}  {step.residual:8.1e}  {seconds:8.1f}"
        )

    try:
        with solving.showing_warnings(arguments.command), writing(checkpoint):
            return getattr(molecule, arguments.command)(
                system, bases, callback=show, **options
            )
    except KeyboardInterrupt:
        if checkpoint is not None and os.path.exists(checkpoint):
            progress(f"interrupted; the same command resumes from {checkpoint}")
        raise
