"""ImageStreamIO's streams, through the laboratory's own bindings: each build has its own layout."""

import os
import threading
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from labctl.arrays import RealArray
from labctl.bench.file.section import Section
from labctl.errors import DeviceError
from labctl_drivers.links.streams import REMAKING_COUNTS, Remade, wait_until
from labctl_drivers.links.vendor import import_vendor

_SUFFIX = ".im.shm"
_LONGEST_WRITE_S = 1.0


class SharedMemoryOptions(Section):
    stream: str = Field(pattern=r"^[\w.-]+$")
    """The stream's name, such as camsci. For a mirror, that of the sum of its channels, such as dm00disp."""
    module: str = "ImageStreamIOWrap"
    """The Python bindings that were built with the laboratory's ImageStreamIO."""


def stream_folder() -> Path:
    """Where the library looks."""
    named = (os.environ.get("MILK_SHM_DIR"), "/milk/shm")
    return Path(next((name for name in named if name and Path(name).is_dir()), "/tmp"))


def stream_names(pattern: str) -> list[str]:
    return sorted(path.name.removesuffix(_SUFFIX) for path in stream_folder().glob(pattern + _SUFFIX))


class SharedStream:
    """Arrays are [y, x] here, and [x, y] in the bindings."""

    def __init__(self, name: str, module: str) -> None:
        self.name = name
        self._library = import_vendor(module, "put the bindings of your ImageStreamIO on Python's path")
        self._path = stream_folder() / f"{name}{_SUFFIX}"
        self._image: Any = None
        self._inode = self._count = self._first_count = 0
        # The safe state comes from another thread, and to touch a stream that is unmapped is a crash.
        self._lock = threading.RLock()
        self.count()

    def count(self) -> int:
        with self._lock:
            try:
                inode = self._path.stat().st_ino
            except FileNotFoundError:
                raise Remade(
                    f"there is no stream {self._path}; start its program, and check the name and MILK_SHM_DIR"
                ) from None
            if self._image is None:
                image = self._library.Image()
                if image.open(self.name) != 0:
                    raise Remade(f"cannot open {self._path}; use the bindings of the build that made it")
                self._image, self._inode, self._count = image, inode, 0
            before, self._count = self._count, int(self._image.md.cnt0)
            if inode != self._inode or self._count < before:
                self.close()
                self._first_count += REMAKING_COUNTS
                raise Remade(f"the stream {self.name} was made anew; see why its program restarted")
            return self._first_count + self._count

    def read(self) -> RealArray:
        copies: list[RealArray] = []

        def is_whole() -> bool:
            """The library has no lock, so a copy may be part old and part new."""
            with self._lock:
                self.count()
                header, values = self._image.md, np.asarray(self._image)
                slices = values.shape[2] if values.ndim == 3 else 1
                newest = values[:, :, header.cnt1 % slices] if values.ndim == 3 else values
                copies[:] = [np.array(newest.T, order="C")]
                return bool(header.write) + int(header.cnt0) - self._count < int(slices)

        if not wait_until(is_whole, _LONGEST_WRITE_S, None):
            raise DeviceError(f"the stream {self.name} is always being written; slow or restart its program")
        return copies[0]

    def write(self, values: RealArray) -> None:
        with self._lock:
            self.count()
            held = np.asarray(self._image)
            # Given another type or order, the bindings would convert to bytes and then refuse.
            self._image.write(np.asfortranarray(values.T.reshape(held.shape), held.dtype))

    def close(self) -> None:
        with self._lock:
            image, self._image = self._image, None
            if image is not None:
                image.close()
