"""The wait for a first answer, and compiled solves, beside an earlier commit of irjax.

python benchmarks/first_answer.py [--commit 22dbf01] [--rounds 5] [commands] [solves]
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from timing import print_table, repeat, seconds

HERE = Path(__file__).resolve()
ROOT = HERE.parents[1]
JAX_ALONE = ["-c", "import jax; jax.devices()"]
# Each with the number that is compared, and other parameters for the same basis size.
COMMANDS = {
    "gw": ("energy", ["--beta", "950"]),
    "hubbard": ("lambda_d", ["--u", "3.8", "--temperature", "0.11", "--filling", "0.9"]),
    "tc": ("tc", ["--mu-star", "0.12", "--floor", "0.11"]),
}
SOLVES = ["Kr, GF2", "Kr, GW", "FLEX, 64 × 64", "Second order, 64 × 64"]
GRADIENTS = ["Water, GW", "FLEX, 24 × 24"]


def process(tree: Path, arguments: list[str], cache: str = "") -> tuple[float, str]:
    environment = os.environ | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": cache}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=tree,
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - start, done.stdout


def commands(old: Path, rounds: int) -> None:
    rows = []
    for name, (key, others) in COMMANDS.items():
        command, times = ["-m", "irjax", name, "--json"], []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as cache:
                runs = [
                    process(tree, command + flags, cache)
                    for flags in ([], others)
                    for tree in (old, ROOT)
                ]
            values = [json.loads(output)[key] for _, output in runs]
            assert abs(values[0] - values[1]) + abs(values[2] - values[3]) < 1e-8
            times.append([process(ROOT, JAX_ALONE)[0], *(t for t, _ in runs)])
        start, *whole = map(statistics.median, zip(*times, strict=True))
        rows.append([f"`irjax {name}`", f"{start:.2f}"])
        for before, now in (whole[:2], whole[2:]):
            before, now = before - start, now - start
            rows[-1] += [f"{before:.2f} → {now:.2f}", f"{before / now:.1f}×"]
    header = ["Command", "JAX's start", "Empty cache", "Faster by", "Again", "Faster by"]
    print_table("Whole processes in seconds, less JAX's start", header, rows)


def solves(old: Path, rounds: int) -> None:
    rows = []
    for case in SOLVES + GRADIENTS:
        runs = [
            in_turns(old, case, rounds)
            for _ in range(1 if "Kr" in case or case in GRADIENTS else 2)
        ]
        rows.append([case + ", gradient" * (case in GRADIENTS)])
        for kind in ("first", "plain", "jit"):
            pairs = [pair for run in runs for pair in run[kind]]
            before, now = map(statistics.median, zip(*pairs, strict=True))
            rows[-1].append(f"{before:.3g} → {now:.3g} ({now / before:.2f})" if now else "")
    header = ["Work", "First call", "Later calls", "Later calls under jit"]
    print_table("Seconds, and their ratio", header, rows)


def in_turns(old: Path, case: str, rounds: int) -> dict[str, list[list[float]]]:
    """A new process for each commit. They take turns, so noise slows both alike."""

    def ask(worker: Any, request: str) -> float:
        print(request, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    with ExitStack() as stack:
        workers = []
        for tree in (old, ROOT):
            command = [sys.executable, str(HERE), "--case", case]
            environment = os.environ | {"PYTHONPATH": str(tree)}
            pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            workers.append(
                stack.enter_context(subprocess.Popen(command, env=environment, **pipes))
            )
            ask(workers[-1], "ready")
        times: dict[str, list[list[float]]] = {}
        for request in ["first", "value", *["plain", "jit"] * rounds]:
            times.setdefault(request, []).append(
                [ask(worker, request) for worker in workers]
            )
    assert math.isclose(*times["value"][0], abs_tol=1e-7)
    return times


def serve(case: str) -> None:
    """Answer requests with whichever irjax is on the path."""
    import chemistry
    import jax

    import irjax
    from irjax import lattice, molecule
    from irjax.cli.molecule import EXAMPLE

    jax.config.update("jax_enable_x64", True)
    square = {(1, 0): 1.0, (0, 1): 1.0}
    if case.startswith("Second order"):
        model = lattice.Hubbard.from_hoppings(square, (64, 64), 2.0, 0.0)
        bases, solve = irjax.FiniteTempBasisSet(1e3, 1e2, 1e-15), lattice.second_order
    elif case.startswith("FLEX"):
        side, beta = (24, 10.0) if case in GRADIENTS else (64, 50.0)
        model = lattice.Hubbard.from_hoppings(square, (side, side), 4.0, filling=0.85)
        bases, solve = model.choose_bases(beta), lambda *x: lattice.flex(*x).energy
    else:
        model = molecule.read_fcidump(EXAMPLE)
        if case.startswith("Kr"):
            model = chemistry.in_canonical_orbitals(chemistry.mean_field("Kr"))
            model = model.factorise() if case.endswith("GW") else model
        solver = molecule.gw if case.endswith("GW") else molecule.gf2
        bases, solve = model.choose_bases(1000.0), lambda *x: solver(*x).energy

    gradient = case in GRADIENTS
    plain = partial(solve, model, bases)
    jitted = partial(jax.jit(jax.grad(solve) if gradient else solve), model, bases)

    def later(work: Any) -> float:
        time.sleep(0.3)  # for the other's threads to go to sleep
        return statistics.median(repeat(work, 0.5))

    answers = {
        "ready": lambda: 0.0,
        "first": lambda: seconds(jitted if gradient else plain),
        "value": lambda: float(abs(jax.tree.leaves(jitted())[0]).max()),
        "plain": lambda: 0.0 if gradient else later(plain),
        "jit": lambda: later(jitted),
    }
    for request in sys.stdin:
        print(answers[request.strip()](), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["commands", "solves"])
    parser.add_argument("--commit", default="22dbf01")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--case", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.case:
        serve(arguments.case)
        return
    with tempfile.TemporaryDirectory() as folder:
        git = ["git", "archive", arguments.commit, "irjax"]
        files = subprocess.run(git, cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-xC", folder], input=files, check=True)
        for tree in (Path(folder), ROOT):  # as an installation does
            process(tree, ["-m", "compileall", "-q", "irjax"])
        for part in arguments.parts:
            {"commands": commands, "solves": solves}[part](Path(folder), arguments.rounds)


if __name__ == "__main__":
    main()
