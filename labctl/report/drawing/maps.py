"""Maps with axes and colour bars. The origin is at the lower left, and grey means no value."""

import math
from dataclasses import dataclass
from typing import Self

import matplotlib
import numpy as np

from labctl.arrays import BooleanArray, IntegerArray, RealArray
from labctl.files.pixel_rows import as_image
from labctl.optics.detector import DetectorGeometry
from labctl.report.drawing.markup import power_of_ten
from labctl.report.drawing.sheet import Box, Sheet, log_tick_label, tick_label, ticks_between

NO_VALUE = "#b9bec5"
#: The colours of a phase, in degrees.
CYCLIC = "twilight"
#: The room that one of four maps across a sheet takes, with its title, axes and colour bar.
CELL_WIDTH, _CELL_HEIGHT = 250.0, 304.0
_SIDE = 184.0
_TICK = 3.5


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    unit: str
    colours: str
    is_log: bool = False

    @classmethod
    def logarithmic(cls, values: RealArray, unit: str, decades: int = 3, colours: str = "inferno") -> Self:
        """From the largest value down to the smallest, or by `decades` at most."""
        positive = values[np.isfinite(values) & (values > 0)].astype(float)
        high = float(positive.max()) if positive.size else 1.0
        low = max(float(positive.min(initial=high)), high / 10**decades)
        return cls(min(low, high / 4), high, unit, colours, is_log=True)

    @classmethod
    def signed(cls, values: RealArray, unit: str, least: float = 0.0) -> Self:
        reach = max(largest(values), least) or 1.0
        return cls(-reach, reach, unit, "RdBu_r")

    def paint(self, values: RealArray) -> RealArray:
        if self.is_log:
            shares = np.log(np.maximum(values, self.low) / self.low) / math.log(self.high / self.low)
        else:
            shares = (values - self.low) / (self.high - self.low)
        colours = matplotlib.colormaps[self.colours].with_extremes(bad=NO_VALUE)
        return np.asarray(colours(np.clip(shares, 0.0, 1.0), bytes=True))

    def ticks(self) -> list[tuple[float, str]]:
        """Each one's place along the bar, from 0 to 1, and its label."""
        if not self.is_log:
            values = ticks_between(self.low, self.high) if self.colours != CYCLIC else [-180, -90, 0, 90, 180]
            return [((value - self.low) / (self.high - self.low), tick_label(value)) for value in values]
        low, high = math.log10(self.low), math.log10(self.high)
        for mantissas in ((1,), (1, 3), (1, 2, 5), range(1, 10)):
            values = [
                mantissa * 10.0**exponent
                for exponent in range(math.floor(low), math.ceil(high) + 1)
                for mantissa in mantissas
                if low - 1e-9 <= math.log10(mantissa) + exponent <= high + 1e-9
            ]
            if len(values) >= 2:
                break
        values = values[:: max(math.ceil(len(values) / (5 if len(mantissas) == 1 else 3)), 1)]
        written = tick_label if low > -3 and high < 3 else log_tick_label
        return [((math.log10(value) - low) / (high - low), written(value)) for value in values]


def largest(values: RealArray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))


def unit_for(values: RealArray, name: str) -> tuple[float, str]:
    """A power of a thousand to divide by, and the name of the unit that results."""
    exponent = 3 * math.floor(math.log10(largest(values) or 1.0) / 3)
    return 10.0**exponent, f"{power_of_ten(exponent)} {name}" if exponent else name


@dataclass(frozen=True)
class Grid:
    """Where the samples of a map lie."""

    #: (y, x) of the first sample's centre.
    first: tuple[float, float] = (0.0, 0.0)
    step: float = 1.0
    labels: tuple[str, str] = ("column (pixels)", "row (pixels)")

    @classmethod
    def on_detector(cls, corner: IntegerArray, geometry: DetectorGeometry | None) -> Self:
        """`corner` is the (row, column) of the first sample."""
        if geometry is None:
            return cls((float(corner[0]), float(corner[1])))
        y, x = geometry.frequencies(corner).tolist()
        return cls((y, x), 1 / geometry.pixels_per_lambda_over_d, ("x (λ/D)", "y (λ/D)"))


ACTUATORS = Grid(labels=("column (actuators)", "row (actuators)"))


def border_of(inside: BooleanArray) -> RealArray:
    """K × 2 × 2: the ends (row, column) of every pixel edge between inside and outside."""
    padded = np.pad(inside, 1)
    level = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None] + np.array([[0, 0], [0, 1]])
    upright = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None] + np.array([[0, 0], [1, 0]])
    return np.asarray(np.concatenate([level, upright]) - 0.5)


class MapSheet(Sheet):
    """Rows of four cells. With `is_shared`, each column has one scale and x axis, drawn at its foot."""

    def __init__(self, rows: int, is_shared: bool = False, width: float = 4 * CELL_WIDTH) -> None:
        self.shared_rows = rows if is_shared else None
        self.row_height = _SIDE + 32 if is_shared else _CELL_HEIGHT
        super().__init__((rows - 1) * self.row_height + _CELL_HEIGHT, width)


class Map:
    """One image in a cell of the sheet, with square pixels."""

    def __init__(
        self,
        sheet: MapSheet,
        cell: tuple[float, float],
        title: str,
        image: RealArray,
        grid: Grid,
        scale: Scale,
    ) -> None:
        """`cell` is (row, column)."""
        self._sheet, self._grid = sheet, grid
        self._size = _SIDE / max(image.shape)
        height, width = (self._size * count for count in image.shape)
        room = Box(cell[1] * CELL_WIDTH + 50, cell[0] * sheet.row_height + 26, _SIDE, _SIDE)
        self.box = Box(room.left + (_SIDE - width) / 2, room.top + (_SIDE - height) / 2, width, height)
        sheet.picture(self.box, scale.paint(image))
        has_key = sheet.shared_rows is None or cell[0] == sheet.shared_rows - 1
        sheet.label(self.box, title, grid.labels[0] * has_key, grid.labels[1], 37)
        self._draw_ticks(image.shape, has_key)
        if has_key:
            self._draw_colour_bar(Box(room.left, room.bottom + 42, _SIDE, 8), scale)

    def place(self, samples: RealArray) -> tuple[RealArray, RealArray]:
        """x and y on the sheet, of (row, column) in the image."""
        return (
            self.box.left + (samples[..., 1] + 0.5) * self._size,
            self.box.bottom - (samples[..., 0] + 0.5) * self._size,
        )

    def outline(self, inside: BooleanArray, colour: str = "#00c2ff") -> None:
        edges = border_of(inside)
        x, y = self.place(np.concatenate([edges, np.full((len(edges), 1, 2), np.nan)], axis=1))
        self._sheet.line(x.ravel(), y.ravel(), color=colour, linewidth=1.3)

    def mark(self, samples: RealArray, marker: str = "X", size: float | None = None) -> None:
        """Black and white, to show on any colour."""
        size = size or float(np.clip(0.9 * self._size, 3.5, 8))
        face, edge = ("none", "#00c853") if marker == "o" else ("black", "white")
        self._sheet.line(
            *self.place(samples),
            linestyle="none",
            marker=marker,
            markersize=size,
            markerfacecolor=face,
            markeredgecolor=edge,
            markeredgewidth=1.6 if marker == "o" else size / 14,
        )

    def _draw_ticks(self, shape: tuple[int, ...], names_x: bool) -> None:
        box, grid, strokes = self.box, self._grid, []
        for axis, length in ((0, box.height), (1, box.width)):
            low = grid.first[axis] - grid.step / 2
            for value in ticks_between(low, low + shape[axis] * grid.step, max(round(length / 36), 1)):
                along = (value - low) / grid.step * self._size
                if axis:
                    x = box.left + along
                    strokes += [(x, box.bottom), (x, box.bottom + _TICK), (np.nan, np.nan)]
                    self._sheet.text(x, box.bottom + 16, tick_label(value) * names_x, size=10.5)
                else:
                    y = box.bottom - along
                    strokes += [(box.left, y), (box.left - _TICK, y), (np.nan, np.nan)]
                    self._sheet.text(box.left - 6, y + 3.7, tick_label(value), "right", size=10.5)
        self._sheet.line(*np.reshape(strokes, (-1, 2)).T)

    def _draw_colour_bar(self, bar: Box, scale: Scale) -> None:
        values = (np.geomspace if scale.is_log else np.linspace)(scale.low, scale.high, 128)
        self._sheet.picture(bar, scale.paint(values[None]))
        strokes = []
        for share, label in scale.ticks():
            x = bar.left + share * bar.width
            strokes += [(x, bar.bottom), (x, bar.bottom + 2.5), (np.nan, np.nan)]
            self._sheet.text(x, bar.bottom + 14, label, size=10)
        self._sheet.line(*np.reshape(strokes, (-1, 2)).T)
        self._sheet.text(bar.left + bar.width / 2, bar.bottom + 28, scale.unit, size=10.5)


@dataclass(frozen=True)
class HoleMaps:
    """Draws M values at the hole's pixels."""

    sheet: MapSheet
    pixels: IntegerArray
    geometry: DetectorGeometry | None
    flagged: BooleanArray | None = None

    def draw(self, cell: tuple[float, float], title: str, values: RealArray, scale: Scale) -> Map:
        corner = self.pixels.min(axis=0)
        grid = Grid.on_detector(corner, self.geometry)
        drawn = Map(self.sheet, cell, title, as_image(values, self.pixels), grid=grid, scale=scale)
        if self.flagged is not None and self.flagged.any():
            drawn.mark(self.pixels[self.flagged] - corner)
        return drawn
