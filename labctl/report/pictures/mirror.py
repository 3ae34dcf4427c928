"""The picture of `labctl check --picture`: the mirrors' maps as labctl read them."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Circle, Rectangle

from labctl.arrays import BooleanArray
from labctl.bench.backend import mirror_drive
from labctl.bench.layout.drive import MirrorDrive, largest_step
from labctl.bench.layout.geometry import live_actuators
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.records.atomic import write_bytes
from labctl.report.drawing.sheet import house_style

_MARK = "#d62728"


def write_mirror_picture(settings: BenchSettings, path: Path) -> None:
    """A row for each mirror that has maps."""
    drives = {role: drive for role, mirror in settings.mirrors.items() if (drive := mirror_drive(mirror))}
    if not drives:
        raise InputError(
            f"a {settings.mirror.device.backend} mirror has no maps to draw; leave out --picture."
        )
    if path.suffix.lower() != ".png":
        raise InputError(f"--picture {path}: give a name that ends in .png.")
    buffer = io.BytesIO()
    with house_style():
        figure = Figure(figsize=(12.0, 4.3 * len(drives)), layout="constrained")
        for row, (role, drive) in zip(
            figure.subfigures(len(drives), squeeze=False).flat, drives.items(), strict=True
        ):
            _draw_maps(row, settings.with_only(settings.mirrors[role]), drive)
        figure.savefig(buffer, format="png", dpi=120)
    write_bytes(path, buffer.getvalue())


def _draw_maps(figure: SubFigure, settings: BenchSettings, drive: MirrorDrive) -> None:
    mirror = settings.mirror
    figure.suptitle(mirror.role)
    unit = drive.unit or "command"
    flat = drive.flat[drive.present]
    panels = {
        f"Flat: {flat.min():.4g} to {flat.max():.4g} {drive.unit}": drive.flat,
        f"Gain (nm / {unit})": 1e9 * drive.gain_m,
        "Range both ways (nm)": 1e9 * drive.reach_m,
    }
    for title, values in panels.items():
        axes = figure.add_subplot(1, 3, list(panels).index(title) + 1)
        image = axes.imshow(np.where(drive.present, values, np.nan), origin="lower", cmap="viridis")
        figure.colorbar(image, ax=axes, shrink=0.9)
        axes.set(title=title, xlabel="column", ylabel="row")
        axes.grid(False)
        _outline_beam(axes, settings, label="the beam's edge" if values is drive.flat else None)
    on_flat, *_, on_range = (axes for axes in figure.axes if axes.images)
    step, *pair = largest_step(drive.flat, drive.present)
    on_flat.plot(
        *np.transpose(pair)[::-1],
        color=_MARK,
        marker="s",
        markersize=3,
        label=f"largest step, {step:.3g} {drive.unit}",
    )
    unused = drive.present & ~live_actuators(mirror).reshape(drive.flat.shape)
    weak = drive.weak(mirror.max_stroke_m) & ~unused
    _mark(on_range, weak, ".", f"weak but used: short of ±{1e9 * mirror.max_stroke_m:g} nm")
    _mark(on_range, unused, "x", "dead, or too weak to use")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)


def _outline_beam(axes: Axes, settings: BenchSettings, label: str | None) -> None:
    aperture, centre = settings.optics.aperture, (settings.mirror.actuators_across - 1) / 2.0
    width = aperture.width_m / settings.mirror.pitch_m
    corner = (centre - width / 2.0,) * 2
    outline = (
        Circle((centre, centre), width / 2.0)
        if aperture.shape != "square"
        else Rectangle(corner, width, width)
    )
    outline.set(fill=False, edgecolor="#ff7f0e", linewidth=1.2, label=label)
    axes.add_patch(outline)


def _mark(axes: Axes, chosen: BooleanArray, marker: str, label: str) -> None:
    rows, columns = np.nonzero(chosen)
    axes.plot(
        columns, rows, linestyle="", marker=marker, markersize=4, color=_MARK, label=f"{label} ({len(rows)})"
    )
