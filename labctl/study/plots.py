"""A study in one figure: error, error over σ, coverage and contrast, for each setting."""

import io
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from labctl.study.tables import Row, figures, group, series_factor

MAX_CURVES = 8
_MARKERS = "osD^vP<>"


class Panel(NamedTuple):
    name: str
    title: str
    factor: float = 1.0
    is_logarithmic: bool = True
    #: Where honest error bars would put it.
    ideal: float | None = None


PANELS = (
    Panel("relative_error", "Relative error of the cross field (%)", 100.0),
    Panel("error_over_sigma", "rms of error / σ", ideal=1.0),
    Panel("within_1_sigma", "Coverage: within 1σ of the truth (%)", 100.0, False, 68.27),
    Panel("contrast", "Mean contrast in the hole"),
)


def plot_study(rows: Sequence[Row], factors: Sequence[str], title: str) -> bytes:
    """A PNG: curves against the first numeric factor, or else a line of dots for each setting."""
    panels = [panel for panel in PANELS if figures(rows, panel.name)]
    swept = _swept_factor(rows, factors)
    across = [factor for factor in factors if factor != swept] if swept else series_factor(factors)
    down = [factor for factor in factors if factor not in across]
    height = 4.2 if swept else min(2.2 + 0.4 * len(group(rows, down)), 60.0)
    figure = Figure(figsize=(max(3.6 * len(panels), 7.0) + (0 if swept else 2), height), layout="constrained")
    missing = sum(row["status"] != "completed" for row in rows)
    note = f"; {missing} of {len(rows)} runs not completed, and not shown" if missing else ""
    key = "Large marks: median over seeds. Small: each seed. Dashed: honest error bars."
    figure.suptitle(
        f"{title}{note}\n{key if panels else 'No run gave a contrast or an error.'}",
        fontsize=10,
        parse_math=False,
    )
    all_axes = figure.subplots(1, len(panels), sharey=not swept, squeeze=False)[0] if panels else []
    for axes, panel in zip(all_axes, panels, strict=True):
        if swept:
            _draw_curves(axes, panel, rows, swept, across)
        else:
            _draw_dots(axes, panel, rows, down, across)
    if panels and across:
        handles, names = all_axes[0].get_legend_handles_labels()
        figure.legend(handles, names, loc="outside lower center", ncols=min(len(names), 4), frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return image.getvalue()


def _swept_factor(rows: Sequence[Row], factors: Sequence[str]) -> str | None:
    for factor in factors:
        others = [other for other in factors if other != factor]
        is_numeric = all(type(row[factor]) in (int, float) for row in rows)
        if is_numeric and len(group(rows, [factor])) > 1 and len(group(rows, others)) <= MAX_CURVES:
            return factor
    return None


def _name(factors: Sequence[str], key: Sequence[str]) -> str:
    parts = [
        value if factor in ("case", "method") else f"{factor.rpartition('.')[2]} = {value}"
        for factor, value in zip(factors, key, strict=True)
    ]
    return ", ".join(parts).replace("$", r"\$")


def _values(rows: Sequence[Row], panel: Panel) -> list[float]:
    return [panel.factor * value for value in figures(rows, panel.name)]


def _draw_curves(axes: Axes, panel: Panel, rows: Sequence[Row], swept: str, across: Sequence[str]) -> None:
    positions = sorted({row[swept] for row in rows})
    for index, (key, members) in enumerate(group(rows, across).items()):
        samples = {at: _values([row for row in members if row[swept] == at], panel) for at in positions}
        medians = [statistics.median(values) if values else float("nan") for values in samples.values()]
        axes.plot(positions, medians, marker=_MARKERS[index], color=f"C{index}", label=_name(across, key))
        for at, values in samples.items():
            axes.plot([at] * len(values), values, ".", color=f"C{index}", alpha=0.4)
    sizes = [abs(at) for at in positions if at]
    if max(sizes) >= 10 * min(sizes):
        if positions[0] > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=min(sizes))
    if len(positions) <= 6:
        axes.set_xticks(positions, [f"{at:g}" for at in positions])
        axes.set_xticks([], minor=True)
    axes.set_xlabel(swept.replace("+", " =\n"), fontsize=9, parse_math=False)
    _finish(axes, "y", panel, _values(rows, panel))


def _draw_dots(
    axes: Axes, panel: Panel, rows: Sequence[Row], down: Sequence[str], across: Sequence[str]
) -> None:
    places = {key: place for place, key in enumerate(group(rows, down))}
    series = group(rows, across)
    for index, (key, members) in enumerate(series.items()):
        shift = 0.6 * ((index + 0.5) / len(series) - 0.5)
        samples = {places[at] + shift: _values(runs, panel) for at, runs in group(members, down).items()}
        medians = [statistics.median(values) if values else float("nan") for values in samples.values()]
        marker = _MARKERS[index % len(_MARKERS)]
        axes.plot(medians, list(samples), marker, color=f"C{index}", label=_name(across, key))
        for at, values in samples.items():
            axes.plot(values, [at] * len(values), ".", color=f"C{index}", alpha=0.4)
    axes.set_yticks(range(len(places)), [_name(down, key) for key in places])
    axes.set_ylim(len(places) - 0.5, -0.5)
    _finish(axes, "x", panel, _values(rows, panel))


def _finish(axes: Axes, direction: str, panel: Panel, values: list[float]) -> None:
    """The scale, label and reference line of the axis that carries the figure."""
    axis = axes.xaxis if direction == "x" else axes.yaxis
    shown = [value for value in (*values, panel.ideal) if value is not None and value > 0]
    if panel.is_logarithmic and shown:
        low, high = min(shown) / 1.6, max(shown) * 1.6
        axes.set(**{f"{direction}scale": "log", f"{direction}lim": (low, high)})
        steps = (1.0, 2.0, 5.0) if high < 40 * low else (1.0, 3.0) if high < 300 * low else (1.0,)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    elif not panel.is_logarithmic:
        axes.set(**{f"{direction}lim": (-3, 103)})
    if panel.ideal is not None:
        (axes.axvline if direction == "x" else axes.axhline)(
            panel.ideal, color="0.3", linestyle="--", linewidth=1
        )
    axis.set_label_text(panel.title)
    axes.grid(alpha=0.25)
