"""A result as images of the hole, with axes in λ/D."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from labctl.analysis.comparing.stored_fields import read_measured
from labctl.arrays import ComplexArray, RealArray
from labctl.bench.layout.geometry import detector_geometry
from labctl.errors import InputError
from labctl.files.pixel_rows import as_image
from labctl.records.pack import unpacked
from labctl.records.result import read_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class FieldImages:
    """[y, x] over the hole's bounding box, with NaN outside the hole. Fields are in √contrast."""

    cross: ComplexArray
    sigma_re: RealArray
    sigma_im: RealArray
    dominant: ComplexArray
    flags: RealArray
    #: From the star to the centre of each column, and of each row.
    x_lambda_over_d: RealArray
    y_lambda_over_d: RealArray
    #: For `imshow(image, origin="lower", extent=extent)`.
    extent: tuple[float, float, float, float]
    is_trusted: bool

    def plot(self) -> "Figure":
        """The cross field's parts, its intensity and its error, in an ordinary pyplot figure."""
        from matplotlib import pyplot

        figure, cells = pyplot.subplots(2, 2, figsize=(7, 5.6), sharex=True, sharey=True, layout="compressed")
        reach = np.nanmax(np.abs([self.cross.real, self.cross.imag]))
        signed = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        panels: tuple[tuple[str, RealArray, str, dict[str, Any]], ...] = (
            ("Real part", self.cross.real, "√contrast", signed),
            ("Imaginary part", self.cross.imag, "√contrast", signed),
            ("Intensity", np.abs(self.cross) ** 2, "contrast", {"cmap": "inferno", "vmin": 0}),
            ("1σ error", np.hypot(self.sigma_re, self.sigma_im), "√contrast", {"vmin": 0}),
        )
        rows, columns = np.nonzero(self.flags > 0)
        for axes, (title, values, unit, style) in zip(cells.flat, panels, strict=True):
            bar = figure.colorbar(
                axes.imshow(values, origin="lower", extent=self.extent, **style), label=unit
            )
            bar.ax.yaxis.set_offset_position("left")
            axes.scatter(self.x_lambda_over_d[columns], self.y_lambda_over_d[rows], c="k", ec="w", marker="X")
            axes.set(title=title, xlabel="x (λ/D)", ylabel="y (λ/D)")
            axes.label_outer()
        remarks = ["flagged pixels are marked"] * bool(len(rows)) + ["NOT TRUSTED"] * (not self.is_trusted)
        figure.suptitle("; ".join(["The cross field", *remarks]))
        return figure


def read_fields(path: str | Path) -> FieldImages:
    """Of a run's folder or pack, or of a result.fits. The axes are calibrated ones if the run has those."""
    measured, own = read_measured(Path(path)), unpacked(Path(path))
    axes = read_axes(own / "result.fits" if own.is_dir() else own)
    axes = axes or (detector_geometry(measured.bench) if measured.bench else None)
    estimate, pixels = measured.estimate, measured.pixels
    if axes is None or pixels is None:
        raise InputError(
            f"{path} records no star or plate scale. `read_estimate` gives its fields as vectors."
        )
    first, shape = pixels.min(axis=0), np.ptp(pixels, axis=0) + 1
    step = 1 / axes.pixels_per_lambda_over_d
    y, x = (
        start + step * np.arange(count) for start, count in zip(axes.frequencies(first), shape, strict=True)
    )
    names = ("cross", "sigma_re", "sigma_im", "dominant", "flags")
    return FieldImages(
        **{name: as_image(getattr(estimate, name), pixels) for name in names},
        x_lambda_over_d=x,
        y_lambda_over_d=y,
        extent=(x[0] - step / 2, x[-1] + step / 2, y[0] - step / 2, y[-1] + step / 2),
        is_trusted=estimate.is_trusted,
    )
