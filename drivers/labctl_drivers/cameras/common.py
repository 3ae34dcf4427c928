"""What the camera drivers share: orientation, windows, deadlines, and retaking a bad frame."""

import abc
import contextlib
import functools
import math
import time

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from labctl.arrays import RealArray
from labctl.bench.backend import BackendContext
from labctl.bench.devices import Frame, Region
from labctl.bench.file.section import Section
from labctl.errors import DeviceError, InputError
from labctl_drivers.links.readings import ATTEMPTS
from labctl_drivers.links.vendor import VendorThread

# Noise never repeats, but a frame with fewer levels than this may be all dark or all saturated.
_LEVELS_THAT_NEVER_REPEAT = 16
# Exposures go in steps, and the true one is used. Beyond both of these, the request was out of range.
_EXPOSURE_FACTOR, _LARGEST_EXPOSURE_STEP_S = 2.0, 2e-4
_RESCUES_UNTIL_WHOLE = 2


class CameraOptions(Section):
    corner: tuple[NonNegativeInt, NonNegativeInt] = (0, 0)
    """The sensor's (row, column) at which the window of camera.shape begins."""
    transpose: bool = False
    """Exchange rows and columns, before any flip."""
    flip_x: bool = False
    """Reverse the columns."""
    flip_y: bool = False
    """Reverse the rows."""
    window_grid: tuple[PositiveInt, PositiveInt] = (8, 32)
    """Windows are read on multiples of these sensor rows and columns, and cropped.

    Some cameras move any other window, and do not say so.
    """
    timeout_s: float = Field(default=5.0, gt=0.0, le=600.0)
    """The wait for a frame, beyond its exposure."""


class BadFrame(DeviceError):
    """A frame that failed or is stale, and may be taken again."""


class VendorCamera(abc.ABC):
    """The abstract methods run on the vendor's thread, in the sensor's own coordinates."""

    def __init__(self, name: str, options: CameraOptions, context: BackendContext) -> None:
        self._name = name
        self._layout = options
        self._clock = context.clock
        self._shape = context.settings.camera.shape
        self._last_image: RealArray | None = None
        self._busy_until_s = 0.0
        self._is_coarsened = False
        #: Exposures in a row that came only at their last try, which reads the whole sensor.
        self._rescues = 0
        self._thread = VendorThread(name)
        try:
            self._sensor, bits = self._thread.call(self._open, 6.0 * options.timeout_s)
            self._check_fit(bits, context.settings.camera.saturation_counts)
            self._grid = self._thread.call(self._find_grid, 6.0 * options.timeout_s)
        except BaseException:
            with contextlib.suppress(DeviceError):
                self.close()
            raise

    @abc.abstractmethod
    def _open(self) -> tuple[Region, int]:
        """Connect, and return the whole sensor and the bits in a pixel."""

    @abc.abstractmethod
    def _set_exposure(self, exposure_s: float) -> float:
        """Returns what the camera reads back."""

    @abc.abstractmethod
    def _set_window(self, window: Region) -> Region:
        """Returns what the camera reads back."""

    @abc.abstractmethod
    def _snap(self, exposure_s: float) -> RealArray:
        """An image begun after this call, or BadFrame."""

    @abc.abstractmethod
    def _release(self) -> None: ...

    def expose(self, exposure_s: float, region: Region) -> Frame:
        problem = None
        for attempt in range(ATTEMPTS):
            # Some cameras send nothing once a window is set.
            is_whole = attempt == ATTEMPTS - 1 or self._rescues >= _RESCUES_UNTIL_WHOLE
            take = functools.partial(self._take, exposure_s, region, is_whole)
            # An exposure that a stop walked away from still has to end first.
            now_s = time.monotonic()
            self._busy_until_s = max(self._busy_until_s, now_s) + self._exposures_in_a_frame() * exposure_s
            allowed_s = self._busy_until_s - now_s + self._layout.timeout_s
            try:
                frame = self._thread.call(take, allowed_s, self._clock)
            except BadFrame as error:
                problem = error
            else:
                self._busy_until_s, self._rescues = 0.0, self._rescues + 1 if is_whole else 0
                return frame
        raise DeviceError(f"{self._name} sent {ATTEMPTS} bad frames in a row: {problem}")

    def make_safe(self) -> None:  # noqa: B027
        """It exposes only when asked, and an exposure under way ends by itself."""

    def close(self) -> None:
        self._thread.finish(self._release, self._layout.timeout_s)

    def _exposures_in_a_frame(self) -> int:
        return 1

    def _take(self, exposure_s: float, region: Region, is_whole: bool) -> Frame:
        actual_s = self._set_exposure(exposure_s)
        is_near = 1.0 / _EXPOSURE_FACTOR <= actual_s / exposure_s <= _EXPOSURE_FACTOR
        if not (actual_s > 0.0 and (is_near or abs(actual_s - exposure_s) <= _LARGEST_EXPOSURE_STEP_S)):
            raise DeviceError(
                f"{self._name} exposes for {actual_s:g} s when asked for {exposure_s:g} s; "
                "set camera.min_exposure_s and camera.max_exposure_s to its range"
            )
        wanted = self._on_sensor(region)
        window = self._set_window(self._sensor if is_whole else self._on_grid(wanted))
        if not _contains(window, wanted):
            # Cameras round a window to their own grid, and some round it inwards.
            window = self._set_window(self._sensor)
        started_s = self._clock.now_s()
        image = self._snap(actual_s)
        if image.shape != (window.rows, window.columns) or not _contains(window, wanted):
            self._coarsen_grid(window, image.shape)
            raise BadFrame(f"shape {image.shape} for {window}; choose a monochrome format with no binning")
        last_image, self._last_image = self._last_image, image
        is_repeat = last_image is not None and np.array_equal(image, last_image)
        if is_repeat and np.unique(image).size >= _LEVELS_THAT_NEVER_REPEAT:
            raise BadFrame("each was the frame before, again; switch off its test image, and restart it")
        inside = wanted._replace(row=wanted.row - window.row, column=wanted.column - window.column)
        return Frame(self._oriented(image[inside.slices]), actual_s, region, started_s)

    def _find_grid(self) -> tuple[int, int]:
        """The steps that the camera admits to when it is asked for odd windows, joined with `window_grid`."""
        rows, columns = self._sensor.rows, self._sensor.columns
        row_step = column_step = 0
        for part in (3, 4, 5, 7):
            asked = Region(*(length // part | 1 for length in (rows, columns, rows, columns)))
            found = self._set_window(asked)
            row_step = math.gcd(row_step, found.row, found.rows)
            column_step = math.gcd(column_step, found.column, found.columns)
        assumed = self._layout.window_grid
        return math.lcm(row_step, assumed[0]), math.lcm(column_step, assumed[1])

    def _coarsen_grid(self, window: Region, sent: tuple[int, ...]) -> None:
        """After a window's size was changed unsaid. If that has been tried, the sensor is read whole."""
        grid = whole = self._sensor.rows, self._sensor.columns
        if len(sent) == 2 and not self._is_coarsened:
            # The camera's own step divides every size that it sends, the whole sensor's included.
            rows, columns = (
                step if found == asked else math.lcm(step, math.gcd(found, length))
                for step, found, asked, length in zip(self._grid, sent, window[2:], whole, strict=True)
            )
            grid = rows, columns
        self._grid, self._is_coarsened = grid, True

    def _on_grid(self, window: Region) -> Region:
        row, rows = _widened(window.row, window.rows, self._grid[0], self._sensor.rows)
        column, columns = _widened(window.column, window.columns, self._grid[1], self._sensor.columns)
        return Region(row, column, rows, columns)

    def _on_sensor(self, region: Region) -> Region:
        layout = self._layout
        row, column, rows, columns = region
        if layout.flip_y:
            row = self._shape[0] - row - rows
        if layout.flip_x:
            column = self._shape[1] - column - columns
        if layout.transpose:
            row, column, rows, columns = column, row, columns, rows
        return Region(layout.corner[0] + row, layout.corner[1] + column, rows, columns)

    def _oriented(self, image: RealArray) -> RealArray:
        layout = self._layout
        if layout.transpose:
            image = image.T
        return np.array(image[:: -1 if layout.flip_y else 1, :: -1 if layout.flip_x else 1], order="C")

    def _check_fit(self, bits: int, saturation_counts: float) -> None:
        if not _contains(self._sensor, self._on_sensor(Region(0, 0, *self._shape))):
            raise InputError(
                f"{self._name} has {self._sensor.rows} × {self._sensor.columns} pixels, which do not hold "
                f"camera.shape {list(self._shape)} from `corner` {list(self._layout.corner)}; correct them"
            )
        # Otherwise a saturated pixel would pass for a measurement.
        if saturation_counts > 2**bits - 1:
            raise InputError(
                f"{self._name} gives {bits} bits, and never reaches camera.saturation_counts "
                f"({saturation_counts:g}); lower that to {2**bits - 1}, or choose a deeper pixel format"
            )


def _widened(start: int, length: int, step: int, sensor_length: int) -> tuple[int, int]:
    first, end = start - start % step, math.ceil((start + length) / step) * step
    return (first, end - first) if end <= sensor_length else (0, sensor_length)


def _contains(outer: Region, inner: Region) -> bool:
    return (
        outer.row <= inner.row <= outer.row + outer.rows - inner.rows
        and outer.column <= inner.column <= outer.column + outer.columns - inner.columns
    )
