"""An estimate against another field: the truth, or the other method's estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from matplotlib.axes import Axes

from labctl.arrays import BooleanArray, ComplexArray, IntegerArray, RealArray
from labctl.report.drawing.maps import largest, unit_for
from labctl.report.drawing.sheet import BLUE, INK, ORANGE, Box, Sheet
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.regression.scoring import align_phase

FIELD = "√contrast"
PARTS = (("real", BLUE), ("imaginary", ORANGE))
#: More points than this are drawn smaller.
_CROWD = 1200
#: The histogram's end bins gather the residuals beyond this, so that an outlier does not hide its shape.
_HISTOGRAM_SIGMAS = 6.0


def parts_of(field: ComplexArray) -> RealArray:
    """2 × M: real and imaginary. A complex NaN may have an imaginary part of 0, which is no answer."""
    return np.where(np.isfinite(field), np.array([field.real, field.imag]), np.nan)


def sigmas_of(estimate: Estimate) -> RealArray:
    return np.array([estimate.sigma_re, estimate.sigma_im])


@dataclass(frozen=True)
class Residuals:
    """Each array is 2 × M. The reference is what is turned, so the estimate keeps its own error bars."""

    values: RealArray
    sigmas: RealArray
    reference: RealArray
    #: The residual over its σ.
    pulls: RealArray
    flagged: BooleanArray

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        reference: ComplexArray,
        reference_sigmas: RealArray | float = 0.0,
        *,
        pixels: IntegerArray | None = None,
    ) -> Self:
        values, turned = parts_of(estimate.cross), parts_of(align_phase(reference, estimate.cross, pixels))
        sigmas = np.hypot(sigmas_of(estimate), reference_sigmas)
        with np.errstate(divide="ignore", invalid="ignore"):
            return cls(values, sigmas, turned, (values - turned) / sigmas, estimate.flags != 0)


def _strokes(x: RealArray, low: RealArray, high: RealArray) -> RealArray:
    """2 × 3M: upright strokes as one line, which draws far quicker than markers or `errorbar`."""
    gaps = np.full(x.size, np.nan)
    return np.stack([[x, x, gaps], [low, high, gaps]]).transpose(0, 2, 1).reshape(2, -1)


def draw_points(axes: Axes, x: RealArray, y: RealArray, sigma: RealArray, colour: str, label: str) -> None:
    size = 1.5 if x.size > _CROWD else 2.8 if x.size > 100 else 4.0
    # An error bar without end still has to show.
    sigma = np.minimum(sigma, 1e3 * largest(y))
    bars = _strokes(x, y - sigma, y + sigma)
    axes.plot(*bars, color=colour, linewidth=size / 4, alpha=0.7, solid_capstyle="butt")
    # A very short stroke with round ends is a dot.
    dots = _strokes(x, y, y + 1e-5 * largest(y))
    axes.plot(*dots, color=colour, linewidth=size, solid_capstyle="round")
    axes.plot([], [], "o", color=colour, markersize=4, label=label)


def draw_flags(axes: Axes, x: RealArray, y: RealArray) -> None:
    if x.size:
        size = 3 if x.size > _CROWD / 4 else 6
        axes.plot(
            x.ravel(), y.ravel(), "x", color=INK, markersize=size, markeredgewidth=size / 6, label="flagged"
        )


def hold(set_limits: Callable[[float, float], object], values: RealArray, room: float = 1.08) -> None:
    """Limits about zero that hold every value; one huge error bar must not flatten the rest."""
    reach = room * largest(values) or 1.0
    set_limits(-reach, reach)


def draw_against(sheet: Sheet, box: Box, comparison: Residuals, names: tuple[str, str]) -> None:
    both = np.array([comparison.values, comparison.reference])
    size, unit = unit_for(both, FIELD)
    values, reference = both / size
    title = f"{names[0].capitalize()} against {names[1]}"
    axes = sheet.graph(box, title, f"{names[1]} ({unit})", f"{names[0]} ({unit})")
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.6, zorder=1.8)
    for part, (name, colour) in enumerate(PARTS):
        draw_points(
            axes, reference[part], values[part], comparison.sigmas[part] / size, colour=colour, label=name
        )
    draw_flags(axes, reference[:, comparison.flagged], values[:, comparison.flagged])
    hold(axes.set_xlim, both / size)
    hold(axes.set_ylim, both / size)
    axes.legend(loc="upper left", handletextpad=0.1, borderpad=0.3)


def draw_residuals(sheet: Sheet, box: Box, comparison: Residuals) -> None:
    residuals = comparison.values - comparison.reference
    size, unit = unit_for(residuals, FIELD)
    axes = sheet.graph(box, "Residuals, with 1σ bars", "pixel number", f"residual ({unit})")
    numbers = np.arange(residuals.shape[1])
    for part, (name, colour) in enumerate(PARTS):
        draw_points(
            axes, numbers, residuals[part] / size, comparison.sigmas[part] / size, colour=colour, label=name
        )
    draw_flags(axes, np.tile(numbers[comparison.flagged], 2), residuals[:, comparison.flagged] / size)
    axes.axhline(0, color=INK, linewidth=0.6)
    sigmas = comparison.sigmas[np.isfinite(comparison.sigmas)]
    hold(axes.set_ylim, (np.abs(residuals) + (np.median(sigmas) if sigmas.size else 0)) / size)


def draw_histogram(sheet: Sheet, box: Box, comparison: Residuals) -> None:
    pulls = comparison.pulls[np.isfinite(comparison.pulls)]
    title = f"rms {np.sqrt(np.mean(pulls**2)):.2f}σ, largest {largest(pulls):.1f}σ" if pulls.size else ""
    reach = float(np.clip(largest(pulls), 4.0, _HISTOGRAM_SIGMAS))
    gathered = ", ends gathered" if largest(pulls) > reach else ""
    axes = sheet.graph(box, title, f"residual (σ){gathered}", "density (per σ)")
    bins = int(np.clip(np.sqrt(pulls.size), 9, 41)) | 1
    counts, edges = np.histogram(np.clip(pulls, -reach, reach), bins, (-reach, reach))
    density = counts / max(pulls.size, 1) / (edges[1] - edges[0])
    axes.stairs(density, edges, fill=True, color=BLUE, alpha=0.55, label="both parts")
    line = np.linspace(-4, 4, 81)
    axes.plot(line, np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi), color=INK, linewidth=1, label="unit normal")
    axes.set(xlim=(-reach, reach), ylim=(0, 1.35 * max(density.max(), 0.4)))
    axes.legend(loc="upper right", handlelength=1.2, borderpad=0.3)


def residuals_sheet(comparison: Residuals, names: tuple[str, str]) -> Sheet:
    """`names` are of the estimate and of the reference."""
    sheet = Sheet(316)
    draw_against(sheet, Box(54, 26, 246, 246), comparison, names)
    draw_residuals(sheet, Box(364, 26, 324, 246), comparison)
    draw_histogram(sheet, Box(752, 26, 234, 246), comparison)
    return sheet
