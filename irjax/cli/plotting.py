"""The option --plot, and the file that it writes."""

import argparse
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from irjax._extras import import_extra
from irjax.cli.output import progress, writing
from irjax.formats.atomic import require_writable, write_atomically

_FORMATS = ("png", "pdf", "svg")
_OTHER_FILES = ("file", "dos", "output", "checkpoint", "save_system", "wannier", "start")


def add_option(add: Callable[..., Any], subject: str) -> None:
    add("--plot", metavar="FILE", help=f"draw {subject}, in a .png, .pdf or .svg")


def require_usable(arguments: argparse.Namespace) -> None:
    """A fault must show before the run, not after it."""
    path = arguments.plot
    if path is None:
        return
    if _format_of(path) not in _FORMATS:
        raise ValueError(f"--plot {path!r} must end in .png, .pdf or .svg.")
    others = filter(None, map(vars(arguments).get, _OTHER_FILES))
    if os.path.realpath(path) in map(os.path.realpath, others):
        raise ValueError(f"--plot would replace {path}, which this run uses. Rename one.")
    with writing(path):
        require_writable(path)
    import_extra("matplotlib.figure", "--plot")


@contextmanager
def panels(path: str, count: int) -> Iterator[Any]:
    """Axes in a row, or four in a square. Without pyplot, no screen is needed."""
    rows, columns = (2, 2) if count == 4 else (1, count)
    figure = import_extra("matplotlib.figure", "--plot").Figure(
        figsize=(4.6 * columns, 3.5 * rows), layout="constrained"
    )
    yield figure.subplots(rows, columns, squeeze=False).ravel()
    content = io.BytesIO()
    figure.savefig(content, format=_format_of(path), dpi=130)
    with writing(path):
        write_atomically(path, content.getvalue())
    progress(f"plotted in {path}")


def _format_of(path: str) -> str:
    return Path(path).suffix.lower()[1:]
