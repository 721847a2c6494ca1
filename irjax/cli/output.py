"""Results go to standard output, and everything else to standard error."""

import errno
import json
import math
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from irjax.cli.flags import flag_of

_TICK = 15.0  # seconds
_warnings: list[str] = []  # of the command that is running


class Report(NamedTuple):
    """What a command has found."""

    record: dict[str, Any]  # for --json
    print: Callable[[dict[str, Any]], None]  # the same as text
    draw: Callable[[str], None]  # into the file of --plot
    succeeded: bool = True


def progress(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextmanager
def ticking(work: str) -> Iterator[None]:
    """For work that cannot tell how far it has come."""
    start, done = time.monotonic(), threading.Event()

    def tick() -> None:
        while not done.wait(max(_TICK, (time.monotonic() - start) / 10)):
            progress(f"  {time.monotonic() - start:.0f} s so far")

    progress(work)
    threading.Thread(target=tick, daemon=True).start()
    try:
        yield
    finally:
        done.set()


@contextmanager
def writing(path: str | None) -> Iterator[None]:
    """Turn a failure to write this file into bad input."""
    try:
        yield
    except OSError as error:
        if error.filename is None or error.filename != path or error.errno == errno.ENOSPC:
            raise
        raise ValueError(f"cannot write {path}: {error.strerror}. Check the path.") from None


@contextmanager
def showing_warnings(command: str) -> Iterator[None]:
    """Each is shown once, in the words of the command, and is kept for `print_json`."""

    def show(warning: Warning | str, *_: Any) -> None:
        if (message := in_flags(str(warning))) not in _warnings:
            _warnings.append(message)
            progress(f"irjax {command}: warning: {message}")

    _warnings.clear()
    with warnings.catch_warnings(action="always", category=RuntimeWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def in_flags(advice: str) -> str:
    """'Raise max_iterations' becomes 'Raise --max-iterations'."""
    advice = re.sub(r"model\.choose_bases\S* gives [^.]*\.", "Or leave --wmax out.", advice)
    advice = advice.replace("Choose them at a larger beta", "Lower --temperature")
    advice = advice.replace("In DMFT, give bath=", "Give --bath ")
    advice = advice.replace("double_counting", "--double-counting")
    advice = advice.replace('solver="cthyb"', "--solver cthyb")
    advice = re.sub(r"(?<=eave )(start|solver)(?= out)", r"--\1", advice)
    keyword = r"(?<=[Rr]aise |[Ll]ower )(wmax|tol|mixing|max_iterations|bath|seconds)"
    return re.sub(keyword, lambda match: flag_of(match[0]), advice)


def print_table(rows: list[tuple[str, str]]) -> None:
    width = max(len(label) for label, _ in rows)
    for label, value in rows:
        print(f"{label:<{width}}  {value}")


def print_outcome(method: str, record: dict[str, Any]) -> None:
    outcome = "converged" if record["converged"] else "NOT CONVERGED"
    print(f"{method.upper()} {outcome} after {record['iterations']} iterations")


def print_json(record: dict[str, Any]) -> None:
    record = record | {"warnings": _warnings}
    print(json.dumps(_without_nan(record), indent=2, allow_nan=False))


def _without_nan(value: Any) -> Any:
    """JSON has no NaN; such numbers become null."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
