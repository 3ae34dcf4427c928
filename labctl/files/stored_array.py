"""An array in a file, whose shape is known before any of it is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.arrays import IntegerArray
from labctl.errors import InputError

#: The most values that are read from one array: 1.6 GB when complex.
MAX_ARRAY_VALUES = 100_000_000


@dataclass(frozen=True)
class StoredArray:
    #: How a message names it, such as "model.npz: cross".
    label: str
    shape: tuple[int, ...]
    is_complex: bool
    #: Reads the given increasing rows of a matrix, or with None the whole array.
    reader: Callable[[IntegerArray | None], NDArray[Any]]
    #: FITS's BUNIT, in lower case.
    unit: str = ""

    def read(self) -> NDArray[Any]:
        self._check_size(math.prod(self.shape))
        return self.reader(None)

    def read_rows(self, rows: IntegerArray) -> NDArray[Any]:
        """Holds only these rows of a matrix in memory."""
        self._check_size(len(rows) * self.shape[1])
        increasing, original_order = np.unique(rows, return_inverse=True)
        return self.reader(increasing)[original_order]

    def _check_size(self, count: int) -> None:
        if count > MAX_ARRAY_VALUES:
            raise InputError(
                f"{self.label}: {count:,} values would be read, and the limit is {MAX_ARRAY_VALUES:,}. "
                "Save only the part that is needed."
            )


def shape_text(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) or "one number"


def require_finite(values: NDArray[Any], label: str, rows: IntegerArray | None = None) -> None:
    """`rows` are the file's numbers for the rows of `values`, where they differ."""
    is_bad = ~np.isfinite(values)
    if is_bad.any():
        first = np.argwhere(np.atleast_1d(is_bad))[0].tolist()
        if rows is not None:
            first[0] = int(rows[first[0]])
        raise InputError(
            f"{label}: NaN or infinity in {is_bad.sum()} of its values, the first at {first}. "
            "Every value must be a finite number."
        )
