"""An array in a file, whose shape is known before any of it is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.arrays import IntegerArray, RealArray
from labctl.errors import InputError

#: The most values that are read from one array: 1.6 GB when complex.
MAX_ARRAY_VALUES = 100_000_000


@dataclass(frozen=True)
class StoredArray:
    #: How a message names it, such as "model.npz: cross".
    label: str
    shape: tuple[int, ...]
    is_complex: bool
    #: Reads these increasing places along the first axis, or with None the whole array.
    reader: Callable[[IntegerArray | None], NDArray[Any]]
    #: As the file states it, in lower case.
    unit: str = ""

    @classmethod
    def of(cls, label: str, values: NDArray[Any]) -> "StoredArray":
        """Of values that are in memory already."""
        is_complex = values.dtype.kind == "c"
        return cls(label, values.shape, is_complex, lambda rows: values if rows is None else values[rows])

    def read(self) -> NDArray[Any]:
        require_size(self.label, self.shape)
        return self.reader(None)

    def read_rows(self, rows: IntegerArray) -> NDArray[Any]:
        """Holds only these rows of a matrix in memory."""
        require_size(self.label, (len(rows), *self.shape[1:]))
        increasing, original_order = np.unique(rows, return_inverse=True)
        return self.reader(increasing)[original_order]


@dataclass(frozen=True)
class Image:
    """A frame, or a cube of frames."""

    label: str
    #: Its place in the file, and its name in capitals, if it has one.
    index: int
    name: str
    #: Rows and columns come last.
    shape: tuple[int, ...]
    read_plane: Callable[[int], RealArray]
    #: FITS keywords, with their values and their comments; or a TIFF's Orientation.
    header: dict[str, Any] = field(default_factory=dict)
    comments: dict[str, str] = field(default_factory=dict)
    #: Stored as signed 16-bit numbers with no offset, as some programs store unsigned ones by mistake.
    is_int16: bool = False

    def whole(self) -> StoredArray:
        def reader(rows: IntegerArray | None) -> RealArray:
            planes = [self.read_plane(plane) for plane in range(math.prod(self.shape[:-2]))]
            return np.reshape(planes, self.shape)[... if rows is None else rows]

        return StoredArray(self.label, self.shape, False, reader)


def require_size(label: str, shape: tuple[int, ...]) -> None:
    """Before reading, since a few bytes can describe any shape."""
    if math.prod(shape) > MAX_ARRAY_VALUES:
        raise InputError(
            f"{label}: {math.prod(shape):,} values would be read, and the limit is {MAX_ARRAY_VALUES:,}. "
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
