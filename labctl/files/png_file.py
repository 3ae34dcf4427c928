"""A grey PNG image of 8 or 16 bits."""

import struct
from pathlib import Path
from typing import Any

from imagecodecs import png_decode
from numpy.typing import NDArray

from labctl.arrays import IntegerArray
from labctl.errors import InputError
from labctl.files.access import reporting_damage
from labctl.files.stored_array import StoredArray


def open_png(path: Path) -> StoredArray:
    with reporting_damage(path, "PNG"), path.open("rb") as stream:
        columns, rows, bits, colour = struct.unpack(">16xIIBB", stream.read(26))
    if colour or bits < 8:
        raise InputError(f"{path} is a picture that holds no counts. Save the camera's raw, grey frames.")

    def reader(wanted: IntegerArray | None) -> NDArray[Any]:
        with reporting_damage(path, "PNG"):
            return png_decode(path.read_bytes()).reshape(rows, columns)[... if wanted is None else wanted]

    return StoredArray(str(path), (rows, columns), False, reader)
