"""The `projections` block of a `.win`: where each Wannier function starts.

A line is `site:angular parts:options`. The site is a label, which stands for each atom that
has it, or `f=` or `c=` with fractional or Cartesian coordinates.
"""

import re
from typing import Any

import numpy as np

from irjax._units import BOHR
from irjax.formats.wannier_hr import MAX_ORBITALS

_HYBRIDS = ("sp", "sp2", "sp3", "sp3d", "sp3d2")
# The functions of each l. Those of the hybrids are negative.
_SHELLS = {
    0: ["s"],
    1: ["pz", "px", "py"],
    2: ["dz2", "dxz", "dyz", "dx2-y2", "dxy"],
    3: ["fz3", "fxz2", "fyz2", "fz(x2-y2)", "fxyz", "fx(x2-3y2)", "fy(3x2-y2)"],
} | {-l: [f"{x}-{m + 1}" for m in range(l + 1)] for l, x in enumerate(_HYBRIDS, start=1)}
_NAMES = {x: [x] for shell in _SHELLS.values() for x in shell} | {
    name: _SHELLS[l]
    for l, name in [*enumerate("spdf"), *zip(range(-1, -6, -1), _HYBRIDS, strict=True)]
}
_BY_NUMBER = re.compile(r"l=([+-]?\d)(?:,mr=([1-7](?:,[1-7])*))?")
_MOST = 10 * MAX_ORBITALS


def sites_of(
    lines: list[str], selection: str, cell: Any, labels: list[str], positions: Any
) -> Any:
    """[function, 3] in Å; or None if some are random, or the block is not understood.

    `selection` is the value of select_projections.
    """
    unit, sites = 1.0, []
    atoms: dict[str, list[Any]] = {}
    for label, position in zip(labels, positions, strict=True):
        atoms.setdefault(label.lower(), []).append(position)
    try:
        for line in lines:
            site, *parts = "".join(line.lower().replace('"', "").split()).split(":")
            if not parts:
                unit = BOHR if "bohr" in site else unit
                continue
            places = atoms[site] if "=" not in site else [_point(site, cell, unit)]
            count = len({x for part in parts[0].split(";") for x in _functions(part)})
            sites += [place for place in places for _ in range(count)]
            if len(sites) > _MOST:
                return None
        return np.array(sites)[_selected(selection)] if sites else None
    except (KeyError, IndexError, ValueError):
        return None


def _point(site: str, cell: Any, unit: float) -> Any:
    kind, numbers = site.split("=")
    point = np.array(numbers.replace("d", "e").split(","), float)
    if not (np.abs(point) < 1e6).all():
        raise ValueError(site)
    return point @ {"f": cell, "c": unit * np.eye(3)}[kind]


def _functions(part: str) -> list[str]:
    if not (match := _BY_NUMBER.fullmatch(part)):
        return [x for name in part.split(",") if name for x in _NAMES[name]]
    shell = _SHELLS[int(match[1])]
    return [shell[int(m) - 1] for m in match[2].split(",")] if match[2] else shell


def _selected(selection: str) -> Any:
    """From "2, 6-8, 12"."""
    spans = re.findall(r"(\d{1,5})(?:\s*[-:]\s*(\d{1,5}))?", selection[:_MOST])
    chosen = np.zeros(_MOST, bool)
    for first, last in spans:
        chosen[int(first) - 1 : int(last or first)] = True
    return np.flatnonzero(chosen) if spans else slice(None)
