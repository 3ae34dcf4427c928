"""HDF5 files: a camera program's, or MATLAB's from version 7.3."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from labctl.arrays import IntegerArray
from labctl.files.access import reporting_damage
from labctl.files.stored_array import StoredArray

MATLAB_NUMBERS = {"double", "single", "logical", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}


def matlab_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """MATLAB has no arrays of fewer than two axes."""
    return tuple(length for length in shape if length != 1) if len(shape) == 2 else shape


def open_hdf5(path: Path, *, is_matlab: bool = False) -> dict[str, StoredArray]:
    """The numeric datasets, named as `group/name`, or for MATLAB as `struct.field`."""
    arrays = {}

    def visit(place: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.size:
            return
        is_complex = item.dtype.kind == "c" or item.dtype.names == ("real", "imag")
        name, shape, is_numeric = place, item.shape, is_complex or item.dtype.kind in "biuf"
        if is_matlab:
            name, shape = place.replace("/", "."), matlab_shape(item.shape[::-1])
            # What cells hold is kept under #refs#.
            is_plain = place[0] != "#" and not item.attrs.get("MATLAB_empty")
            is_numeric = is_plain and _attribute(item, "MATLAB_class") in MATLAB_NUMBERS
        if is_numeric:
            reader = partial(_read, path, place, shape, is_matlab)
            unit = _attribute(item, "units") or _attribute(item, "unit")
            arrays[name] = StoredArray(f"{path}: {name}", shape, is_complex, reader, unit)

    with _opened(path) as file:
        file.visititems(visit)
    return arrays


def _attribute(item: Any, name: str) -> str:
    value = item.attrs.get(name, "")
    return str(value.decode() if isinstance(value, bytes) else value).strip().lower()


def _read(
    path: Path, place: str, shape: tuple[int, ...], is_matlab: bool, rows: IntegerArray | None
) -> NDArray[Any]:
    with _opened(path) as file:
        wanted = () if rows is None else (..., rows) if is_matlab else rows
        stored = np.asarray(file[place][wanted])
    # MATLAB stores by columns, so HDF5 shows the axes reversed.
    stored = stored.T if is_matlab else stored
    values = stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored
    values = np.array(values, values.dtype.newbyteorder("="), order="C")
    return values.reshape(shape) if rows is None else values


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with reporting_damage(path, "HDF5 file"), h5py.File(path, "r", locking=False) as file:
        yield file
