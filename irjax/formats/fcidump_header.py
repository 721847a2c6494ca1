"""The namelist of an FCIDUMP: the numbers of orbitals and electrons, and the dialect."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from irjax.formats.text import TextFile

MAX_ORBITALS = 128
MAX_UNRESTRICTED_ORBITALS = 90  # whose four blocks of v take as much memory

_MAX_HEADER_LINES = 1000
_START = re.compile(r"[&$]\s*FCI\b", re.I)
_END = re.compile(r"[&$]\s*END\b|/(?=[\s,;\"]*$)", re.I)
_KEY = re.compile(r"([A-Z]\w*)\s*=[\s,;\"]*([^\s,;\"]*)")

Lines = Iterator[tuple[int, str]]


class Layout(NamedTuple):
    listed: int  # NORB
    dialect: str  # "restricted", "spin orbitals" or "blocks"
    up: int
    down: int


def _header_text(file: TextFile, lines: Lines) -> tuple[int, str]:
    """The namelist's first line number and its text. Anything before it is a title."""
    for number, content in lines:
        if start := _START.search(content):
            first = number
            break
    else:
        raise file.error(None, "there is no '&FCI' header, so this is not an FCIDUMP.")

    text, previous = "", first
    namelist = itertools.chain([(first, content[start.end() :])], lines)
    for number, content in itertools.islice(namelist, _MAX_HEADER_LINES):
        end = _END.search(content)
        text += "\n" * (number - previous) + content[: end.start() if end else None]
        previous = number
        if end:
            return first, text.upper()
    raise file.error(first, "the header never ends. Close it with a line '&END'.")


def _read_header(file: TextFile, lines: Lines) -> dict[str, tuple[int, str]]:
    """Each key's line and first value."""
    first, text = _header_text(file, lines)
    header: dict[str, tuple[int, str]] = {}
    for match in _KEY.finditer(text):
        line, (key, value) = first + text.count("\n", 0, match.start()), match.groups()
        if header.setdefault(key, (line, value))[1] != value:
            raise file.error(line, f"{key} is given twice, with two values. Keep one.")
    return header


def read_layout(file: TextFile, lines: Lines) -> Layout:
    header = _read_header(file, lines)

    def integer(key: str) -> int:
        if key not in header:
            raise file.error(None, f"the header has no {key}. Add it after '&FCI'.")
        line, value = header[key]
        if not re.fullmatch(r"[+-]?\d{1,18}", value):
            raise file.error(line, f"{key} must be an integer, got {value[:40]!r}.")
        return int(value)

    def flag(key: str) -> bool:
        line, value = header.get(key, (0, "0"))
        if value.strip(".") not in ("0", "F", "FALSE", "1", "T", "TRUE"):
            raise file.error(line, f"{key} must be true or false, got {value[:40]!r}.")
        return value.strip(".")[0] in "1T"

    if flag("TREL"):
        raise file.error(
            header["TREL"][0],
            "TREL marks complex, relativistic integrals, which are not supported. Write the "
            "file from an RHF, ROHF or UHF calculation.",
        )
    dialect = "blocks" if flag("IUHF") else "spin orbitals" if flag("UHF") else "restricted"
    listed, n_electrons = integer("NORB"), integer("NELEC")
    n, odd = divmod(listed, 2 if dialect == "spin orbitals" else 1)
    limit = MAX_ORBITALS if dialect == "restricted" else MAX_UNRESTRICTED_ORBITALS
    if odd:
        raise file.error(
            header["NORB"][0],
            f"with UHF, NORB counts spin orbitals and must be even, but is {listed}. If the "
            "file lists the spins in blocks, write IUHF=1 instead.",
        )
    if not 1 <= n <= limit:
        raise file.error(
            header["NORB"][0],
            f"NORB = {listed} is outside the supported range, 1 to {limit} orbitals of each "
            "spin. Use a smaller basis set or an active space.",
        )
    spin = integer("MS2") if "MS2" in header else n_electrons % 2
    up, odd = divmod(n_electrons + spin, 2)
    if odd:
        raise file.error(
            header["MS2"][0],
            f"NELEC = {n_electrons} and MS2 = {spin} must be both even or both odd, as MS2 "
            "is the excess of up electrons. Correct the header.",
        )
    if not (0 <= up <= n and 0 <= up - spin <= n):
        raise file.error(
            header["NELEC"][0],
            f"{n} orbitals cannot hold NELEC = {n_electrons} electrons with MS2 = {spin}. "
            "Correct the header.",
        )
    return Layout(listed, dialect, up, up - spin)
