"""The optical model for an analysis: a model file, or a bench's nominal model."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from labctl.arrays import IntegerArray
from labctl.bench.file.optics_sections import ModelFilesSettings
from labctl.bench.geometry import check_hole, hole_pixels
from labctl.bench.loading import load_bench
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.instrument.nominal import nominal_model, propagated_model
from labctl.instrument.outside_model import load_matrices, model_file_layout
from labctl.optics.detector import DetectorGeometry
from labctl.optics.models import MatrixModel, Model


def chosen_model(
    file: Path | None,
    bench: BenchSettings | None,
    pixels: IntegerArray | None = None,
    axes: DetectorGeometry | None = None,
) -> tuple[Model, int]:
    """The model and its number of actuators, at `pixels`, or else the bench's hole, or else the file's.

    `axes` put a computed model's star where the data have theirs, which an analyzer's wedge may have moved.
    """
    files = None if file is None else ModelFilesSettings(dominant=file, cross=file)
    if bench is None:
        assert files is not None
        listed, count = model_file_layout(files.dominant)
        pixels = listed if pixels is None else pixels
        return MatrixModel(*load_matrices(files, pixels, (0, 0), count), pixels), count
    count, hole = bench.mirror.actuators_across**2, hole_pixels(bench)
    pixels = hole if pixels is None else pixels
    if files := files or bench.model:
        return MatrixModel(*load_matrices(files, pixels, bench.camera.shape, count), pixels), count
    check_hole(bench)
    if axes is not None:
        return replace(propagated_model(bench), pixels=pixels, detector=axes), count
    if np.array_equal(pixels, hole):
        return nominal_model(bench), count
    return replace(propagated_model(bench), pixels=pixels), count


def matching_bench(name: str, own: BenchSettings) -> BenchSettings:
    """Another bench, whose model must take the same commands and light the same detector.

    If the data came through a filter, it is taken at their wavelength.
    """
    other = load_bench(name)
    if own.filter and other.model is None and other.optics.wavelength_m != own.optics.wavelength_m:
        other = other.in_band(own.band)
    for key, theirs, ours in (
        ("mirror.actuators_across", other.mirror.actuators_across, own.mirror.actuators_across),
        ("camera.shape", other.camera.shape, own.camera.shape),
        ("optics.wavelength_m", other.optics.wavelength_m, own.optics.wavelength_m),
    ):
        if theirs != ours:
            raise InputError(
                f"{name}: {key}: {theirs}, where the data have {ours}. Give a bench that matches them."
            )
    return other
