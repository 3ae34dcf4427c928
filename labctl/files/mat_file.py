"""MATLAB's `.mat` files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py.

Arrays are indexed as MATLAB shows them. A row or a column is a vector, and a struct's field is `name.field`.
"""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from labctl.errors import InputError
from labctl.files.access import reporting_damage
from labctl.files.hdf5_file import MATLAB_NUMBERS, matlab_shape, open_hdf5
from labctl.files.stored_array import MAX_ARRAY_VALUES, StoredArray


def open_mat(path: Path) -> dict[str, StoredArray]:
    """The numeric arrays. Text, cells and objects are passed over."""
    from scipy.io.matlab import matfile_version

    with reporting_damage(path, "MATLAB file"), path.open("rb") as stream:
        if matfile_version(stream)[0] < 2:
            return dict(_classic_arrays(path))
    return open_hdf5(path, is_matlab=True)


def _classic_arrays(path: Path) -> Iterator[tuple[str, StoredArray]]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as stream, warnings.catch_warnings(action="error"):
        listed = [each for each in whosmat(stream) if each[2] in (*MATLAB_NUMBERS, "struct")]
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
            values = np.array(value, value.dtype.newbyteorder("="), order="C").reshape(
                matlab_shape(value.shape)
            )
            yield name, StoredArray.of(f"{path}: {name}", values)
