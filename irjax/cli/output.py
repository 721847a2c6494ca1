"""Results go to standard output, and everything else to standard error."""

import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def progress(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextmanager
def writing(path: str | None) -> Iterator[None]:
    """Turn a failure to write this file into bad input."""
    try:
        yield
    except OSError as error:
        if error.filename is None or error.filename != path:
            raise
        raise ValueError(f"cannot write {path}: {error.strerror}. Check the path.") from None


def print_table(rows: list[tuple[str, str]]) -> None:
    width = max(len(label) for label, _ in rows)
    for label, value in rows:
        print(f"{label:<{width}}  {value}")


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(_without_nan(record), indent=2, allow_nan=False))


def _without_nan(value: Any) -> Any:
    """JSON has no NaN; such numbers become null."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
