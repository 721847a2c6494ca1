"""The files of one run of Wannier90, which share their seed name."""

import os
import re
import warnings

from irjax.formats import wannier_hr, wannier_tb, wannier_win, wannier_wsvec
from irjax.formats.text import FormatError
from irjax.formats.wannier_hr import Hamiltonian

_SPIN_SUFFIX = re.compile(r"[._-](up|down|dn|dw|1|2)$", re.I)
_NAME = re.compile(r"(.*)_(hr|tb)\.dat(\.gz)?", re.I | re.S)


def read_hamiltonian(path: str | os.PathLike[str]) -> Hamiltonian:
    """H alone. A file with another name is taken for an `_hr.dat`."""
    name = os.fspath(path)
    if not _NAME.fullmatch(name):
        return wannier_hr.read(name)
    seed, is_tb = seed_of(name)
    win_name, shifts = input_of(seed), found(f"{seed}_wsvec.dat")
    win = wannier_win.read(win_name) if win_name else None  # it refuses spinors
    hamiltonian = wannier_tb.read(name).hamiltonian if is_tb else wannier_hr.read(name)
    if shifts and win and win.translation_centre is not None:
        warnings.warn(
            f"{shifts} is ignored, since the options in {win_name} that translate the "
            "functions spoil it. Between the points of mp_grid, h is then less accurate.",
            RuntimeWarning,
            stacklevel=3,
        )
    elif shifts:
        return wannier_wsvec.apply(shifts, hamiltonian)
    return hamiltonian


def input_of(seed: str) -> str | None:
    """The two spins may share their `.win`."""
    return found(f"{seed}.win", f"{_SPIN_SUFFIX.sub('', seed)}.win")


def seed_of(name: str) -> tuple[str, bool]:
    """And whether this is a `_tb.dat`."""
    os.stat(name)  # a wrong path must not pass for a missing .win
    match = _NAME.fullmatch(name)
    if not match:
        raise FormatError(
            f"{name}: expected a file named SEED_hr.dat, with SEED.win and "
            "SEED_centres.xyz beside it, or SEED_tb.dat."
        )
    return match[1], match[2].lower() == "tb"


def found(*names: str) -> str | None:
    candidates = (name + ending for name in names for ending in ("", ".gz"))
    return next(filter(os.path.exists, candidates), None)
