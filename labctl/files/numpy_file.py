"""NumPy's `.npy` and `.npz` files. They are read as streams, and nothing is ever unpickled."""

import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from labctl.arrays import IntegerArray
from labctl.errors import InputError
from labctl.files.access import reporting_damage
from labctl.files.stored_array import StoredArray

MAX_ARRAYS = 1000
_BLOCK_BYTES = 1 << 20


class NotNumbersError(InputError):
    """An array of text or of objects."""


def open_npy(path: Path) -> StoredArray:
    return _describe(lambda: path.open("rb"), path.stat().st_size, str(path))


def open_npz(path: Path) -> dict[str, Callable[[], StoredArray]]:
    """Each array's name, and how to open it. An array that nobody asks for is never looked at."""
    with reporting_damage(path, "NumPy file"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        # The list of contents has no checksum, and damage to it could drop an optional array unnoticed.
        if _declared_count(path) not in (None, len(members)):
            raise zipfile.BadZipFile("its list of contents is incomplete")
    if len(members) > MAX_ARRAYS:
        raise InputError(f"{path} holds {len(members)} arrays, and the limit is {MAX_ARRAYS}.")
    arrays: dict[str, Callable[[], StoredArray]] = {}
    for member in members:
        name = member.filename.removesuffix(".npy")
        if name == member.filename:
            raise InputError(f"{path}: {name}: not an array. Save the file with numpy.savez.")
        if name in arrays:
            raise InputError(f"{path}: {name}: stored twice. Save the file again.")
        arrays[name] = partial(_describe, partial(_member, path, member), member.file_size, f"{path}: {name}")
    return arrays


def _declared_count(path: Path) -> int | None:
    """From the archive's end record, which is its last 22 bytes unless it has a comment."""
    with path.open("rb") as stream:
        stream.seek(-22, os.SEEK_END)
        record = stream.read()
    return int.from_bytes(record[10:12], "little") if record.startswith(b"PK\x05\x06") else None


@contextmanager
def _member(path: Path, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        yield stream


def _describe(
    open_stream: Callable[[], AbstractContextManager[IO[bytes]]], size: int, label: str
) -> StoredArray:
    with reporting_damage(label, "NumPy file"), open_stream() as stream:
        is_first_version = npy_format.read_magic(stream) == (1, 0)
        read_header = (
            npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
        )
        shape, is_fortran, dtype = read_header(stream)
        start = stream.tell()
        if dtype.hasobject:
            raise NotNumbersError(
                f"{label}: a pickled array, which could run code when read. "
                "Save plain numbers, with allow_pickle=False."
            )
        if dtype.kind not in "biufc":
            raise NotNumbersError(f"{label}: holds {dtype}, where numbers are needed.")
        if min(shape, default=0) < 0 or start + math.prod(shape) * dtype.itemsize != size:
            raise EOFError(f"{size:,} bytes do not match shape {shape}")

    def reader(rows: IntegerArray | None) -> NDArray[Any]:
        with reporting_damage(label, "NumPy file"), open_stream() as stream:
            stream.read(start)
            if rows is None:
                values = _next_values(stream, dtype, math.prod(shape))
                values = values.reshape(shape, order="F" if is_fortran else "C")
            else:
                values = _stream_rows(stream, dtype, shape, is_fortran, rows)
        return values.astype(dtype.newbyteorder("="), order="C")

    return StoredArray(label, shape, dtype.kind == "c", reader)


def _next_values(stream: IO[bytes], dtype: np.dtype[Any], count: int) -> NDArray[Any]:
    return np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)


def _stream_rows(
    stream: IO[bytes], dtype: np.dtype[Any], shape: tuple[int, ...], is_fortran: bool, rows: IntegerArray
) -> NDArray[Any]:
    """Goes by blocks, because a memory map of a matrix stored by columns would touch every page."""
    kept = np.empty((len(rows), shape[1]), dtype)
    line_count, line_length = shape[::-1] if is_fortran else shape
    lines_per_block = max(1, _BLOCK_BYTES // (line_length * dtype.itemsize))
    # An archive is read to its end, which is where its checksum is tested.
    may_skip = not is_fortran and not isinstance(stream, zipfile.ZipExtFile)
    for first in range(0, line_count, lines_per_block):
        count = min(lines_per_block, line_count - first)
        wanted = slice(*np.searchsorted(rows, [first, first + count]))
        if may_skip and wanted.start == wanted.stop:
            stream.seek(count * line_length * dtype.itemsize, os.SEEK_CUR)
            continue
        block = _next_values(stream, dtype, count * line_length).reshape(count, line_length)
        if is_fortran:
            kept[:, first : first + count] = block[:, rows].T
        else:
            kept[wanted] = block[rows[wanted] - first]
    return kept
