"""A figure laid out by hand, in points from its top left corner.

A matplotlib Axes costs some 50 ms, and a page has dozens of maps and colour bars. They are therefore all
drawn on one bare Axes, and only graphs get their own.
"""

import base64
import io
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from labctl.arrays import RealArray
from labctl.report.drawing.markup import power_of_ten

WIDTH = 1000.0
INK = "#1f2328"
#: Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
GREY = "#8c959f"

_STYLE = {
    "font.size": 11,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.color": INK,
    "text.parse_math": False,
    "axes.edgecolor": INK,
    "axes.linewidth": 0.7,
    "axes.titley": 1.0,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e8eb",
    "xtick.labelsize": 10.5,
    "ytick.labelsize": 10.5,
    "legend.fontsize": 10.5,
    "legend.edgecolor": "#d0d7de",
    "legend.framealpha": 0.92,
    "lines.linewidth": 1.4,
    "image.composite_image": False,
    "path.simplify": False,
    "path.snap": False,
    # Journals refuse the default, Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "labctl",
}


def house_style() -> AbstractContextManager[None]:
    """Neither a matplotlibrc nor what a user's script has set may change the page."""
    defaults = {key: value for key, value in dict.items(matplotlib.rcParamsDefault) if key != "backend"}
    settings: Any = defaults | _STYLE
    return matplotlib.rc_context(settings)


class Box(NamedTuple):
    left: float
    top: float
    width: float
    height: float

    @property
    def right(self) -> float:
        return self.left + self.width

    @property
    def bottom(self) -> float:
        return self.top + self.height


def tick_label(value: float) -> str:
    return f"{round(value, 12) + 0:g}".replace("-", "−")


def log_tick_label(value: float) -> str:
    mantissa, exponent = f"{value:.1e}".split("e")
    return ("" if mantissa == "1.0" else f"{float(mantissa):g}×") + power_of_ten(int(exponent))


def ticks_between(low: float, high: float, most: int = 5) -> list[float]:
    values = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
    slack = 1e-9 * (high - low)
    return [float(value) for value in values if low - slack <= value <= high + slack]


def decades_around(values: RealArray) -> tuple[float, float]:
    """Whole powers of ten that hold every positive value."""
    positive = values[np.isfinite(values) & (values > 0)]
    if not positive.size:
        return 0.1, 1.0
    return 10.0 ** math.floor(np.log10(positive.min() / 1.1)), 10.0 ** math.ceil(
        np.log10(positive.max() * 1.1)
    )


class Sheet:
    def __init__(self, height: float, width: float = WIDTH) -> None:
        self.width, self.height = width, height
        self.figure = Figure(figsize=(width / 72, height / 72), dpi=72)
        self.canvas = self.figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
        self.canvas.set_axis_off()

    def _add(self, artist: Artist) -> None:
        artist.set_transform(self.canvas.transData)
        self.figure.add_artist(artist)

    def text(
        self, x: float, y: float, text: str, align: Literal["center", "right"] = "center", **style: Any
    ) -> None:
        """`y` is the baseline."""
        if text:
            self._add(Text(x, y, text, horizontalalignment=align, rotation_mode="anchor", **style))

    def line(self, x: Any, y: Any, **style: Any) -> None:
        """NaN lifts the pen."""
        self._add(Line2D(x, y, **{"color": INK, "linewidth": 0.7, **style}))

    def picture(self, box: Box, colours: RealArray) -> None:
        """Rows × columns × RGBA, with the first row at the bottom, in a frame."""
        extent = (box.left, box.right, box.bottom, box.top)
        self.canvas.imshow(colours, origin="lower", extent=extent, aspect="auto", interpolation="none")
        self.line(
            [box.left, box.right, box.right, box.left, box.left],
            [box.top, box.top, box.bottom, box.bottom, box.top],
        )

    def label(self, box: Box, title: str, x_label: str, y_label: str, y_label_gap: float) -> None:
        middle = box.left + box.width / 2
        self.text(middle, box.top - 8, title, size=12)
        self.text(middle, box.bottom + 33, x_label)
        self.text(box.left - y_label_gap, box.top + box.height / 2, y_label, rotation=90)

    def graph(
        self,
        box: Box,
        title: str,
        x_label: str,
        y_label: str,
        log_x: tuple[float, float] | None = None,
        log_y: tuple[float, float] | None = None,
    ) -> Axes:
        """`log_x` and `log_y` are the limits of logarithmic axes."""
        scale = np.array([self.width, self.height] * 2)
        left, bottom, width, height = np.array([box.left, self.height - box.bottom, *box[2:]]) / scale
        axes = self.figure.add_axes((left, bottom, width, height))
        self.label(box, title, x_label, y_label, 46 if log_y else 36)
        if log_x:
            axes.set(xscale="log", xlim=log_x)
        if log_y:
            axes.set(yscale="log", ylim=log_y)
        for axis, limits, length in ((axes.xaxis, log_x, box.width), (axes.yaxis, log_y, 1.6 * box.height)):
            # A fixed place for the unused label spares matplotlib from measuring every tick.
            axis.set_label_coords(0, 0)
            axis.set_minor_locator(NullLocator())
            axis.set_major_locator(
                LogLocator(numticks=12)
                if limits
                else MaxNLocator(min(int(length / 50), 9), steps=[1, 2, 5, 10])
            )
            written = log_tick_label if limits else tick_label
            axis.set_major_formatter(FuncFormatter(lambda value, _, written=written: written(value)))
        return axes

    def address(self) -> str:
        """As a data URL: vector graphics, with each map at its own resolution."""
        buffer = io.BytesIO()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        self.figure.savefig(buffer, format="svg", metadata=metadata)
        address = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
        _collected.get({})[address] = self
        return address


_collected: ContextVar[dict[str, Sheet]] = ContextVar("sheets")


@contextmanager
def collected_sheets() -> Iterator[dict[str, Sheet]]:
    """Those that are put on a page meanwhile, by their addresses."""
    token = _collected.set({})
    try:
        yield _collected.get()
    finally:
        _collected.reset(token)
