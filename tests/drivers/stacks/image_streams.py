"""Takes the place of ImageStreamIO's bindings. Its files have a layout of our own.

As there, arrays are [x, y], `write` takes only the stream's own type in Fortran's order, and an image that is
open stays on its old file when the stream is made anew.
"""

import os
from pathlib import Path

import numpy as np

_HEADER = [(name, "u8") for name in ("cnt0", "cnt1", "write")]


def _path(name):
    return Path(os.environ["MILK_SHM_DIR"], f"{name}.im.shm")


class Image:
    def create(self, name, buffer):
        layout = np.dtype([*_HEADER, ("values", buffer.dtype, buffer.T.shape)])
        draft = _path(name).with_suffix(".draft")
        with draft.open("wb") as file:
            np.save(file, np.zeros(1, layout))
        draft.replace(_path(name))
        self.open(name)
        self.write(np.asfortranarray(buffer))

    def open(self, name):
        self._name, self._file = name, np.load(_path(name), mmap_mode="r+").view(np.recarray)
        return 0

    @property
    def md(self):
        return self._file[0]

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self._file["values"][0].T)

    def copy(self):
        return np.array(self)

    def write(self, buffer):
        held = np.asarray(self)
        if (buffer.dtype, buffer.shape) != (held.dtype, held.shape) or not buffer.flags.f_contiguous:
            raise ValueError("incompatible type")
        self._file["write"] = 1
        held[:] = buffer
        self._file["write"] = 0
        self._file["cnt0"] += 1
        self._file["cnt1"] += 1

    def close(self):
        del self._file

    def destroy(self):
        _path(self._name).unlink()
