"""The optical model for an analysis: a model file, or a bench's nominal model."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from labctl.analysis.comparing.stored_fields import hole_command_rad
from labctl.arrays import IntegerArray
from labctl.bench.band import band_label
from labctl.bench.file.optics_sections import ModelFilesSettings
from labctl.bench.layout.geometry import check_hole, hole_pixels
from labctl.bench.loading import load_bench
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.instrument.calibrated import Response
from labctl.instrument.measured_model import MeasuredModel
from labctl.instrument.nominal import nominal_model, propagated_model
from labctl.instrument.outside_model import load_matrices, model_file_layout
from labctl.instrument.reduction import Probing
from labctl.optics.detector import DetectorGeometry
from labctl.optics.models import MatrixModel, Model, PropagatedModel
from labctl.records.folder import RunFolder
from labctl.sensing.retrieval.jones_pupil import JonesPupil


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


def measured_model(
    run: Path, bench: BenchSettings, pixels: IntegerArray | None = None, axes: DetectorGeometry | None = None
) -> tuple[MeasuredModel, PropagatedModel]:
    """Of a run that measured or used a Jones pupil, in the bench's band; and at `pixels`, or in the hole."""
    folder, label = RunFolder(run), band_label(bench.optics.wavelength_m)
    own = BenchSettings.model_validate(folder.description().get("bench") or bench)
    is_own_band = band_label(own.optics.wavelength_m) == label
    own = own.in_band(bench.band) if own.filter else own
    _require_matching(bench, own, str(run))
    if (measured := _kept_model(folder, label, is_own_band)) is None:
        raise InputError(
            f"{run} holds no Jones pupil for {label}. Give a run that measured or used one there."
        )
    return measured, measured.at_pixels(own, hole_pixels(bench) if pixels is None else pixels, axes)


def _kept_model(folder: RunFolder, label: str, is_own_band: bool) -> MeasuredModel | None:
    # In a run of several bands, a product with no label is the main band's, but a calibration the bench's.
    has_bands = any(folder.path.glob("products/*-*[0-9]nm.npz"))
    shelf = folder if is_own_band and not has_bands else folder.in_band(label)
    if shelf.has("measured_model"):
        return shelf.load("measured_model", MeasuredModel)
    used = "calibration_jones-pupil"
    pupils = folder.load(used, tuple[JonesPupil, ...]) if folder.has(used) else ()
    pupil = next((each for each in pupils if band_label(each.wavelength_m) == label), None)
    # The best fit comes first: the one that probed has been refined, and has the analyzer's effect.
    responses = [
        shelf.load(name, Probing).response
        for name in ("probing_offset", "probing_crossed")
        if shelf.has(name)
    ] or [
        each.load(name, Response)
        for name in ("calibration_polarized-optics", "calibration_optics")
        for each in ((shelf, folder) if is_own_band else (shelf,))
        if each.has(name)
    ]
    optics = responses[0].optics if responses else None
    return MeasuredModel(optics, pupil) if optics and pupil else None


def measured_matrices(run: Path, bench: BenchSettings) -> MatrixModel:
    """They are right to first order about the command of the run's hole, or else about a flat mirror."""
    if bench.second_mirror:
        raise InputError(
            "matrices hold one mirror, and this bench has two. Give the run itself to `compare`."
        )
    model, command_rad = measured_model(run, bench)[1], hole_command_rad(RunFolder(run), bench)
    command_rad = np.zeros(bench.mirror.actuators_across**2) if command_rad is None else command_rad
    slopes = (model.basis @ each(command_rad) / 1j for each in (model.jacobian, model.cross_jacobian))
    # Uneven gains keep the slopes from adding up to the field. The rest is shared out evenly.
    dominant, cross = (
        (slope + (field - slope.sum(axis=1))[:, None] / command_rad.size) * np.exp(-1j * command_rad)
        for slope, field in zip(slopes, model.fields(command_rad), strict=True)
    )
    return MatrixModel(dominant, cross, model.pixels)


def matching_bench(name: str, own: BenchSettings) -> BenchSettings:
    """Another bench, whose model must take the same commands and light the same detector.

    If the data came through a filter, it is taken at their wavelength.
    """
    other = load_bench(name)
    if own.filter and other.model is None and other.optics.wavelength_m != own.optics.wavelength_m:
        other = other.in_band(own.band)
    _require_matching(own, other, name)
    return other


def _require_matching(own: BenchSettings, other: BenchSettings, name: str) -> None:
    for key, theirs, ours in (
        ("mirror.actuators_across", other.mirror.actuators_across, own.mirror.actuators_across),
        ("camera.shape", other.camera.shape, own.camera.shape),
        ("optics.wavelength_m", other.optics.wavelength_m, own.optics.wavelength_m),
    ):
        if theirs != ours:
            raise InputError(
                f"{name}: {key}: {theirs}, where the data have {ours}. Give a bench that matches them."
            )
