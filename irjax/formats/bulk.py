"""One large complex array in irjax's `.npz`, which is written and read row by row.

It is the uncompressed member `bulk.npy`, and its checksum is the CRC of the zip file.
"""

import errno
import math
import os
import shutil
import struct
import threading
import weakref
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

MEMBER = "bulk.npy"
_DTYPE = np.dtype("<c16")
_LOCAL_HEADER = struct.Struct("<26x2H")  # it ends with two lengths


def require_disk_space(path: str | os.PathLike[str], needed: float, purpose: str) -> None:
    folder = Path(os.path.realpath(path))
    free = shutil.disk_usage(folder if folder.is_dir() else folder.parent).free
    if needed > free:
        raise OSError(
            errno.ENOSPC,
            f"{purpose} need {needed / 2**30:.1f} GiB, but the disk has {free / 2**30:.1f} "
            "GiB free. Use another disk, a coarser mesh or a smaller basis",
            os.fspath(path),
        )


def write(file: zipfile.ZipFile, shape: tuple[int, ...], rows: Iterable[Any]) -> None:
    with file.open(MEMBER, "w", force_zip64=True) as stream:
        header = {"descr": _DTYPE.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
        for row in rows:
            stream.write(np.asarray(row, _DTYPE).tobytes())


class Rows:
    """It keeps the file open, so that one which replaces it is never read by mistake."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self._lock = os.path.abspath(path), threading.Lock()
        self._stream = open(self.path, "rb")  # noqa: SIM115
        weakref.finalize(self, self._stream.close)
        with zipfile.ZipFile(self._stream) as file, file.open(MEMBER) as member:
            entry = file.getinfo(MEMBER)
            np.lib.format.read_magic(member)
            self.shape, transposed, dtype = np.lib.format.read_array_header_1_0(member)
            start, size = member.tell(), math.prod(self.shape) * _DTYPE.itemsize
            if transposed or dtype != _DTYPE or start + size != entry.file_size:
                raise ValueError("an array is not what its header says")
            if entry.compress_type != zipfile.ZIP_STORED:
                raise ValueError("it has been compressed, so its rows cannot be read")
            while member.read(2**24):  # at the end, this checks the CRC
                pass
        self._checksum = entry.CRC
        self._stream.seek(entry.header_offset)
        lengths = _LOCAL_HEADER.unpack(self._stream.read(_LOCAL_HEADER.size))
        self._offset = self._stream.tell() + sum(lengths) + start

    def read(self, indices: Any) -> Any:
        rows = np.empty((len(indices), *self.shape[1:]), _DTYPE)
        with self._lock:
            for row, index in zip(rows, indices, strict=True):
                self._stream.seek(self._offset + int(index) * row.nbytes)
                if self._stream.readinto(row.data) != row.nbytes:
                    raise OSError(
                        errno.EIO, "The file was cut short while in use", self.path
                    )
        return rows

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (self.path, self._checksum)


def _reopened(path: str, checksum: int) -> Rows:
    rows = Rows(path)
    if rows._checksum != checksum:
        raise ValueError(f"{path} has changed since this system was pickled. Load it anew.")
    return rows
