"""An estimate against another field: the truth, or the other method's estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from matplotlib.axes import Axes

from labctl.arrays import BooleanArray, ComplexArray, RealArray
from labctl.report.maps import largest, unit_for
from labctl.report.sheet import BLUE, INK, ORANGE, RED, Box, Sheet
from labctl.sensing.estimate import Estimate
from labctl.sensing.scoring import align_phase

FIELD = "√contrast"
PARTS = (("real", BLUE), ("imaginary", ORANGE))
#: More points than this are drawn smaller, and as a bitmap.
_CROWD = 1200


def parts_of(field: ComplexArray) -> RealArray:
    """2 × M: real and imaginary. A complex NaN may have an imaginary part of 0, which is no answer."""
    return np.where(np.isfinite(field), np.array([field.real, field.imag]), np.nan)


def sigmas_of(estimate: Estimate) -> RealArray:
    return np.array([estimate.sigma_re, estimate.sigma_im])


@dataclass(frozen=True)
class Comparison:
    """Each array is 2 × M. The reference is what is turned, so the estimate keeps its own error bars."""

    values: RealArray
    sigmas: RealArray
    reference: RealArray
    #: The residual over its σ.
    pulls: RealArray
    flagged: BooleanArray

    @classmethod
    def of(
        cls, estimate: Estimate, reference: ComplexArray, reference_sigmas: RealArray | float = 0.0
    ) -> Self:
        values, turned = parts_of(estimate.cross), parts_of(align_phase(reference, estimate.cross))
        sigmas = np.hypot(sigmas_of(estimate), reference_sigmas)
        with np.errstate(divide="ignore", invalid="ignore"):
            return cls(values, sigmas, turned, (values - turned) / sigmas, estimate.flags != 0)


def draw_points(
    axes: Axes, x: RealArray, y: RealArray, sigma: RealArray | None, colour: str, label: str
) -> None:
    is_crowded = x.size > _CROWD
    if sigma is not None:
        # One path for all bars is far quicker than `errorbar`.
        gaps = np.full(x.size, np.nan)
        bars = np.stack([[x, x, gaps], [y - sigma, y + sigma, gaps]]).transpose(0, 2, 1).reshape(2, -1)
        axes.plot(*bars, color=colour, linewidth=0.7, alpha=0.6, rasterized=is_crowded)
    size = 1.6 if is_crowded else 2.8 if x.size > 100 else 4
    axes.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0, label=label, rasterized=is_crowded)


def draw_flags(axes: Axes, x: RealArray, y: RealArray) -> None:
    if x.size:
        style = {"markersize": 5, "markeredgewidth": 0.9, "rasterized": x.size > _CROWD}
        axes.plot(x.ravel(), y.ravel(), "x", color=RED, label="flagged")[0].set(**style)


def hold(set_limits: Callable[[float, float], object], values: RealArray, room: float = 1.08) -> None:
    """Limits about zero that hold every value; one huge error bar must not flatten the rest."""
    reach = room * largest(values) or 1.0
    set_limits(-reach, reach)


def draw_against(sheet: Sheet, box: Box, comparison: Comparison, names: tuple[str, str]) -> None:
    both = np.array([comparison.values, comparison.reference])
    size, unit = unit_for(both, FIELD)
    values, reference = both / size
    title = f"{names[0].capitalize()} against {names[1]}"
    axes = sheet.graph(box, title, f"{names[1]} ({unit})", f"{names[0]} ({unit})")
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.6, zorder=1.8)
    for part, (name, colour) in enumerate(PARTS):
        draw_points(axes, reference[part], values[part], comparison.sigmas[part] / size, colour, name)
    draw_flags(axes, reference[:, comparison.flagged], values[:, comparison.flagged])
    hold(axes.set_xlim, both / size)
    hold(axes.set_ylim, both / size)
    axes.legend(loc="upper left", markerscale=1.5, handletextpad=0.1, borderpad=0.3)


def draw_residuals(sheet: Sheet, box: Box, comparison: Comparison) -> None:
    residuals = comparison.values - comparison.reference
    size, unit = unit_for(residuals, FIELD)
    axes = sheet.graph(box, "Residuals, with 1σ bars", "pixel number", f"residual ({unit})")
    numbers = np.arange(residuals.shape[1])
    for part, (name, colour) in enumerate(PARTS):
        draw_points(axes, numbers, residuals[part] / size, comparison.sigmas[part] / size, colour, name)
    draw_flags(axes, np.tile(numbers[comparison.flagged], 2), residuals[:, comparison.flagged] / size)
    axes.axhline(0, color=INK, linewidth=0.6)
    sigmas = comparison.sigmas[np.isfinite(comparison.sigmas)]
    hold(axes.set_ylim, (np.abs(residuals) + (np.median(sigmas) if sigmas.size else 0)) / size)


def draw_histogram(sheet: Sheet, box: Box, comparison: Comparison) -> None:
    pulls = comparison.pulls[np.isfinite(comparison.pulls)]
    spread = f": rms {np.sqrt(np.mean(pulls**2)):.2f}" if pulls.size else ""
    axes = sheet.graph(box, f"Residual over σ{spread}", "residual (σ)", "density (per σ)")
    reach = max(4.0, largest(pulls))
    counts, edges = np.histogram(pulls, int(np.clip(np.sqrt(pulls.size), 9, 41)) | 1, (-reach, reach))
    density = counts / max(pulls.size, 1) / (edges[1] - edges[0])
    axes.stairs(density, edges, fill=True, color=BLUE, alpha=0.55, label="both parts")
    line = np.linspace(-4, 4, 81)
    axes.plot(line, np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi), color=INK, linewidth=1, label="unit normal")
    axes.set(xlim=(-reach, reach), ylim=(0, 1.3 * max(density.max(), 0.4)))
    axes.legend(loc="upper right", handlelength=1.2, borderpad=0.3)


def comparison_sheet(comparison: Comparison, names: tuple[str, str]) -> Sheet:
    """`names` are of the estimate and of the reference."""
    sheet = Sheet(316)
    draw_against(sheet, Box(54, 26, 246, 246), comparison, names)
    draw_residuals(sheet, Box(364, 26, 324, 246), comparison)
    draw_histogram(sheet, Box(752, 26, 234, 246), comparison)
    return sheet
