"""MATLAB's `.mat` files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py.

Arrays are indexed as MATLAB shows them. A row or a column is a vector, and a struct's field is `name.field`.
"""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.arrays import IntegerArray
from labctl.errors import InputError
from labctl.files.access import reporting_damage
from labctl.files.stored_array import MAX_ARRAY_VALUES, StoredArray

_NUMERIC = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def open_mat(path: Path) -> dict[str, StoredArray]:
    """The numeric arrays. Text, cells and objects are passed over."""
    from scipy.io.matlab import matfile_version

    with reporting_damage(path, "MATLAB file"), path.open("rb") as stream:
        is_hdf5 = matfile_version(stream)[0] == 2
        return dict(_hdf5_arrays(path) if is_hdf5 else _classic_arrays(path))


def _shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """MATLAB has no arrays of fewer than two axes."""
    return tuple(length for length in shape if length != 1) if len(shape) == 2 else shape


def _classic_arrays(path: Path) -> Iterator[tuple[str, StoredArray]]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as stream, warnings.catch_warnings(action="error"):
        listed = [each for each in whosmat(stream) if each[2] in (*_NUMERIC, "struct")]
        if sum(math.prod(shape) for _, shape, _ in listed) > MAX_ARRAY_VALUES:
            raise InputError(f"{path} holds over {MAX_ARRAY_VALUES:,} values. Save it with -v7.3, or less.")
        variables = loadmat(stream, variable_names=[name for name, _, _ in listed])
    waiting = [(name, variables[name]) for name, _, _ in listed]
    while waiting:
        name, value = waiting.pop(0)
        if not isinstance(value, np.ndarray) or not value.size:
            continue
        if value.dtype.names and value.size == 1:
            waiting += [(f"{name}.{field}", value[field].item()) for field in value.dtype.names]
        elif value.dtype.kind in "biufc":
            values = np.array(value, value.dtype.newbyteorder("="), order="C").reshape(_shape(value.shape))
            yield name, StoredArray.of(f"{path}: {name}", values)


def _hdf5_arrays(path: Path) -> Iterator[tuple[str, StoredArray]]:
    import h5py

    found: list[tuple[str, StoredArray]] = []

    def visit(place: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", b"")
        is_numeric = (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC
        # What cells hold is kept under #refs#.
        is_plain = isinstance(item, h5py.Dataset) and place[0] != "#" and not item.attrs.get("MATLAB_empty")
        if is_numeric and is_plain:
            name, shape = place.replace("/", "."), _shape(item.shape[::-1])
            reader = partial(_read_hdf5, path, place, shape)
            is_complex = bool(item.dtype.names) or item.dtype.kind == "c"
            found.append((name, StoredArray(f"{path}: {name}", shape, is_complex, reader)))

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
    yield from found


def _read_hdf5(path: Path, place: str, shape: tuple[int, ...], rows: IntegerArray | None) -> NDArray[Any]:
    import h5py

    with reporting_damage(path, "MATLAB file"), h5py.File(path, "r", locking=False) as file:
        # MATLAB stores by columns, so HDF5 shows the axes reversed.
        stored = (file[place][()] if rows is None else file[place][:, rows]).T
    values = stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored
    values = np.array(values, values.dtype.newbyteorder("="), order="C")
    return values.reshape(shape) if rows is None else values
