"""CIF and POSCAR through ASE, with what it would misread put right first."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from irjax._extras import import_extra
from irjax.formats.elements import SYMBOLS
from irjax.formats.text import FormatError, TextFile

_FULL = 0.999  # an occupancy
_GROUP_NAMES = "_symmetry_space_group_name_h-m", "_space_group_name_h-m_alt"
_OPERATIONS = re.compile(r"_space_group_symop.operation_xyz|_symmetry_equiv_pos_as_xyz")
_TWO_ORIGINS = {48, 50, 59, 68, 70, 85, 86, 88, 125, 126, 129, 130, 133, 134, 137, 138}
_TWO_ORIGINS |= {141, 142, 201, 203, 222, 224, 227, 228}


def read_cif(file: TextFile) -> Any:
    cif = import_extra("ase.io.cif", "Reading a CIF")
    with _parsing(file, "CIF"):
        blocks = [
            x for x in cif.parse_cif(io.BytesIO(file.text.encode())) if "_cell_length_a" in x
        ]
        if len(blocks) != 1:
            raise file.error(None, f"it holds {len(blocks)} structures, but must hold one.")
        tags = dict(blocks[0])
        _mend_sites(file, tags)
        is_stated = _mend_origin(tags)
        atoms = cif.CIFBlock(blocks[0].name, tags).get_atoms()
    if not is_stated and atoms.info["spacegroup"].no in _TWO_ORIGINS:
        raise file.error(
            None,
            "its space group has two choices of origin. End the group's name with :1 or :2, "
            "or list its operations.",
        )
    for site in atoms.info.get("occupancy", {}).values():
        shares = [1.0 if isinstance(x, str) else x for x in site.values()]
        if len(shares) > 1 or min(shares) < _FULL:
            raise file.error(None, "a site is partly occupied. Give an ordered supercell.")
    return atoms


def read_poscar(file: TextFile) -> Any:
    reader = import_extra("ase.io.vasp", "Reading a POSCAR").read_vasp
    lines = file.text.split("\n")
    counts = re.match(r"(\s*\d+)+\s*($|[!#])", "".join(lines[5:6]))
    if counts:  # VASP 4 does not name the elements
        species = len(re.findall(r"\d+", counts[0]))
        lines.insert(5, " ".join(_elements_beside(file, lines[0], species)))
    with _parsing(file, "POSCAR"):
        return reader(io.StringIO("\n".join(lines)))


def _elements_beside(file: TextFile, title: str, count: int) -> list[str]:
    potentials = os.path.join(os.path.dirname(file.name), "POTCAR")
    if os.path.isfile(potentials):
        with open(potentials, encoding="latin-1") as stream:
            guesses = [re.findall(r"TITEL\s*=\s*\S+\s+([A-Z][a-z]?)", stream.read())]
    else:
        words = re.findall(r"[A-Za-z\d]+", title)
        guesses = [
            [
                word.rstrip("0123456789")
                for word in words
                if word.rstrip("0123456789") in SYMBOLS
            ]
        ]
        guesses += [re.findall(r"[A-Z][a-z]*|[a-z]+", word) for word in words]
    for names in guesses:
        if len(names) == count and set(names) <= set(SYMBOLS):
            file.warn(6, f"no elements are named, so they are taken as {' '.join(names)}.")
            return names
    raise file.error(6, "no elements are named. Add a line of them above the counts.")


def _mend_sites(file: TextFile, tags: dict[str, Any]) -> None:
    """ASE takes NA for nitrogen, and 0.333 for a general position."""
    key = (
        "_atom_site_type_symbol" if "_atom_site_type_symbol" in tags else "_atom_site_label"
    )
    names = tags[key] if isinstance(tags[key], list) else [tags[key]]
    tags[key] = [
        x.capitalize() if x[:2].capitalize() in SYMBOLS or x.islower() else x for x in names
    ]
    if key == "_atom_site_label" and tags[key] != names:
        file.warn(None, f"its labels are read as {' '.join(tags[key])[:200]}.")
    for key in (f"_atom_site_fract_{axis}" for axis in "xyz"):
        if isinstance(tags.get(key), list):
            tags[key] = list(map(_exact_if_rounded, tags[key]))


def _exact_if_rounded(x: float) -> float:
    exact = round(6 * x) / 6
    return exact if any(x == round(exact, digits) for digits in range(3, 8)) else x


def _mend_origin(tags: dict[str, Any]) -> bool:
    """Whether the file tells which origin it means. ASE would take the first."""
    if any(map(_OPERATIONS.fullmatch, tags)) or "_symmetry_space_group_setting" in tags:
        return True
    choice = str(tags.get("_space_group_it_coordinate_system_code", ""))[:1]
    for key in filter(tags.__contains__, _GROUP_NAMES):
        if match := re.fullmatch(r"(.*?)\s*(?::\s*([12])|([SZ]))\s*", str(tags[key])):
            tags[key], choice = match[1], match[2] or {"S": "1", "Z": "2"}[match[3]]
    if choice in ("1", "2"):
        tags["_symmetry_space_group_setting"] = int(choice)
    return choice in ("1", "2")


@contextmanager
def _parsing(file: TextFile, name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except FormatError:
        raise
    except Exception as error:  # ASE's parsers raise anything, assertions too
        symptom = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise file.error(
            None,
            f"this is not a whole {name} ({symptom}). Give extended XYZ, a CIF or a POSCAR.",
        ) from None
    for warning in caught or ():
        if warning.category is RuntimeWarning:
            warnings.warn(warning.message, stacklevel=3)
        elif issubclass(warning.category, UserWarning):
            file.warn(None, "ASE says: " + " ".join(str(warning.message).split())[:300])
