"""Expansions as plain arrays, for files and for the cache."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from irjax import _cache
from irjax.formats import archive
from irjax.formats.archive import Arrays
from irjax.offline import expansion
from irjax.offline.expansion import Expansion
from irjax.offline.piecewise import FourierTable, Piecewise

_TRANSFORMS = ("uhat_b", "uhat_f")


def expand(kernel: str, lambda_: float) -> Expansion:
    """From the cache, if that is on and has it."""
    folder = _cache.folder()
    return (
        expansion.expand(kernel, lambda_)
        if folder is None
        else _kept(folder, kernel, lambda_)
    )


def stored(x: Expansion) -> tuple[dict[str, Any], Arrays]:
    arrays, series = {"s": x.s}, {"u": x.u, "v": x.v}
    for name, table in zip(_TRANSFORMS, x.uhat, strict=True):
        arrays[f"{name}_low"], series[name] = table
    for name, (knots, coefficients) in series.items():
        arrays |= {f"{name}_knots": knots, f"{name}_coefficients": coefficients}
    return {"kernel": x.kernel, "lambda": x.lambda_}, arrays


def restored(record: dict[str, Any], arrays: Arrays) -> Expansion:
    def series(name: str) -> Piecewise:
        return Piecewise(arrays[f"{name}_knots"], arrays[f"{name}_coefficients"])

    bosonic, fermionic = (FourierTable(arrays[f"{n}_low"], series(n)) for n in _TRANSFORMS)
    tables = arrays["s"], series("u"), series("v"), (bosonic, fermionic)
    return Expansion(record["kernel"], record["lambda"], *tables)


@lru_cache(maxsize=32)
def _kept(folder: Path, kernel: str, lambda_: float) -> Expansion:
    path = folder / f"{kernel}-{float(lambda_)!r}.npz"
    with suppress(OSError, ValueError, KeyError, TypeError):
        found = restored(*archive.read(path))
        if (found.kernel, found.lambda_) == (kernel, lambda_):
            return found
    found = expansion.expand(kernel, lambda_)
    with suppress(OSError):
        archive.write(path, *stored(found))
    _cache.trim()
    return found
