"""The front end that all text readers share: decoding, lines, fields and numbers."""

import codecs
import gzip
import math
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

MAX_BYTES = 2**31

_LINE = re.compile(r"([^\r\n]*)(?:\r\n|\r|\n|$)")
_COMMENT = re.compile(r"[#!].*")
# Fortran writes 1.0D-05, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d{3}))?", re.I)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\ufeff": None, "\x1a": None})


class FormatError(ValueError):
    """A file that is damaged, ambiguous or not supported."""


@dataclass(frozen=True)
class TextFile:
    name: str
    text: str

    def lines(self) -> Iterator[tuple[int, str]]:
        """(line number, content) without comments, and without blank lines."""
        for number, _, content in self.lines_with_comments():
            if content.strip(',;" \t'):
                yield number, content

    def lines_with_comments(self) -> Iterator[tuple[int, str, str]]:
        """(line number, whole line, content without its comment), unless it is empty."""
        for number, match in enumerate(_LINE.finditer(self.text), start=1):
            if whole := match[1]:
                yield number, whole, _COMMENT.sub("", whole).strip()

    def error(self, line: int | None, message: str) -> FormatError:
        place = self.name if line is None else f"{self.name}, line {line}"
        return FormatError(f"{place}: {message}")

    def number(self, line: int, field: str) -> float:
        match = _NUMBER.fullmatch(field)
        value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan
        if not math.isfinite(value):
            raise self.error(
                line,
                f"{field[:40]!r} is not a finite real number. Write the file again.",
            )
        return value


def read_text(path: str | os.PathLike[str]) -> TextFile:
    """Read UTF-8, UTF-16 or Latin-1, gzipped or not."""
    name = os.fspath(path)
    with open(name, "rb") as stream:
        zipped = stream.peek(2)[:2] == b"\x1f\x8b"
        try:
            source = gzip.GzipFile(fileobj=stream) if zipped else stream
            data = bytearray()
            while len(data) <= MAX_BYTES and (chunk := source.read(2**24)):
                data += chunk
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise FormatError(
                f"{name}: the gzip data is damaged or cut short ({error}). Copy it again."
            ) from None
    if len(data) > MAX_BYTES:
        raise FormatError(f"{name}: text files are limited to {MAX_BYTES / 2**30:g} GiB.")
    text = _decode(data, name)
    return TextFile(
        name,
        text if text.isascii() and "\x1a" not in text else text.translate(_LOOKALIKES),
    )


def fields(content: str) -> list[str]:
    """Split at blanks and commas. In a line with semicolons, commas are decimal."""
    content = content.replace('"', " ")
    if ";" in content:
        return content.replace(",", ".").replace(";", " ").split()
    return content.replace(",", " ").split()


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def _decode(data: bytearray, name: str) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if "\0" in text:
        raise FormatError(
            f"{name}: this is a binary or damaged file, not text. Save it as plain text."
        )
    return text
