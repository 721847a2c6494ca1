"""`irjax check`."""

import argparse
import os
import platform
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from typing import Any

from irjax import __version__
from irjax.cli.interrupts import raise_if_interrupted
from irjax.cli.output import print_json, print_table, progress

_SUMMARY = "a short self-test on JAX's device, as text for a bug report"
_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "mpmath")
_SETTINGS = ("JAX_PLATFORMS", "XLA_FLAGS")


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "check",
        help=_SUMMARY,
        description=f"Run {_SUMMARY}.\nThe exit status is 1 if any part fails.",
        epilog="example:\n  irjax check --precision single",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(run=_run, plot=None)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def _run(arguments: argparse.Namespace) -> int:
    from irjax.cli.check_cases import CASES

    setup, checks = _setup(arguments.precision), []
    for case in CASES:
        progress(f"checking {case.name}")
        allowed = case.in_single if arguments.precision == "single" else case.in_double
        outcome = _outcome(case.prepare, case.expected, allowed)
        checks.append({"name": case.name, "allowed": allowed, **outcome})
        raise_if_interrupted()
    passed = all(check["passed"] for check in checks)
    if arguments.json:
        print_json({"passed": passed, **setup, "checks": checks})
    else:
        print_table(list(setup.items()))
        _print_checks(checks)
        print("\nAll passed." if passed else "\nFAILED. Please report this text as a bug.")
    return 0 if passed else 1


def _setup(precision: str) -> dict[str, str]:
    import jax

    device = jax.devices()[0]
    return {
        "irjax": __version__,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _PACKAGES},
        "system": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
        "device": f"{jax.device_count()} x {device.device_kind}",
        "backend": " ".join(f"{device.platform} {device.client.platform_version}".split()),
        "precision": precision,
        **{name: os.environ[name] for name in _SETTINGS if name in os.environ},
    }


def _outcome(prepare: Callable[[], Any], expected: float, allowed: float) -> dict[str, Any]:
    """Whatever goes wrong belongs in the report, and the other parts still run."""
    values, seconds = [], []
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            work = prepare()
            for _ in range(2):
                start = time.perf_counter()
                values.append(float(work()))
                seconds.append(time.perf_counter() - start)
    except Exception as error:
        return {"passed": False, "problem": f"{type(error).__name__}: {error}"}
    errors = [abs(value - expected) for value in values]
    return {
        "passed": all(error <= allowed for error in errors),
        "value": values[0],
        "error": max(errors),
        "first_seconds": seconds[0],
        "seconds": seconds[1],
    }


def _print_checks(checks: list[dict[str, Any]]) -> None:
    rows = [
        ("", f"{'':6}  {'error':>7}  {'allowed':>7}  {'first (s)':>9}  {'again (s)':>9}")
    ]
    for check in checks:
        details = check.get("problem") or (
            "{error:7.1e}  {allowed:7.0e}  {first_seconds:9.2f}  {seconds:9.4f}".format(
                **check
            )
        )
        rows.append((check["name"], f"{'ok' if check['passed'] else 'FAILED':6}  {details}"))
    print()
    print_table(rows)
