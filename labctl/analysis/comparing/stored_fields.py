"""Cross fields from files, measured or predicted, lined up pixel by pixel."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.bench.band import band_label
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.files.array_file import ArrayFile, require_complex
from labctl.files.pixel_rows import checked_pixels, find_rows
from labctl.files.stored_array import shape_text
from labctl.instrument.nominal import commands_rad
from labctl.instrument.outside_model import NAMES
from labctl.optics.detector import DetectorGeometry
from labctl.records.folder import RunFolder
from labctl.records.pack import unpacked
from labctl.records.result import read_calibrated_axes, read_result
from labctl.sensing.regression.estimate import Estimate


@dataclass(frozen=True)
class Measured:
    """A result, and what its folder says of how it was taken."""

    path: Path
    estimate: Estimate
    pixels: IntegerArray | None
    detector_shape: tuple[int, int] | None
    bench: BenchSettings | None = None
    #: N: the mirror's command in the hole.
    command_rad: RealArray | None = None
    #: The star and the plate scale, if they were measured.
    axes: DetectorGeometry | None = None


def read_estimate(path: str | Path) -> tuple[Estimate, IntegerArray | None]:
    """The estimate in a run folder or a result.fits, and its M × 2 (row, column) pixels if it has them."""
    measured = read_measured(Path(path))
    return measured.estimate, measured.pixels


def is_result(path: Path) -> bool:
    path = unpacked(path)
    return path.is_dir() or {"cross", "sigma", "flags"} <= set(ArrayFile(path).names)


def read_measured(given: Path) -> Measured:
    path = unpacked(given)
    folder = RunFolder(path if path.is_dir() else path.parent)
    if path.is_dir() and not folder.result_path.is_file():
        folder.description()
        raise InputError(f"{given} has no result.fits: the run did not get as far as a cross field.")
    if not is_result(path):
        raise InputError(f"{given} is not a result. Give a run folder, or a result.fits from labctl regress.")
    result_path = folder.result_path if path.is_dir() else path
    folder = folder.in_band(folder.band_of(result_path))
    measured = Measured(given, *read_result(result_path), axes=read_calibrated_axes(result_path))
    if result_path != folder.result_path or not folder.description_path.is_file():
        return measured
    written = folder.description().get("bench")
    bench = bench_in_band(folder, BenchSettings.model_validate(written)) if written else None
    return replace(measured, bench=bench, command_rad=hole_command_rad(folder, bench))


def bench_in_band(folder: RunFolder, bench: BenchSettings) -> BenchSettings:
    """The bench in the band of the folder's result."""
    centre_m = folder.load("result").get("wavelength_m") if folder.has("result") else None
    return bench.in_band(bench.band._replace(centre_m=centre_m)) if centre_m else bench


def hole_command_rad(folder: RunFolder, bench: BenchSettings | None) -> RealArray | None:
    if folder.has("command_rad"):
        return np.asarray(folder.load("command_rad"))
    if bench is None or not folder.has("result"):
        return None
    return commands_rad(bench, np.asarray(folder.load("result")["surface_m"]))


def read_field(path: Path, measured: Measured) -> ComplexArray:
    """A cross field at the measured pixels, from a detector image or a vector. NaN where it has none."""
    file = ArrayFile(path, fits_axes_if_complex=[1, 2])
    array = file.find(*NAMES["cross"], "speckles", unlike=NAMES["dominant"])
    require_complex(array)
    pixels, count = measured.pixels, len(measured.estimate.cross)
    if pixels is not None and len(array.shape) == 2 and _is_detector(array.shape, measured):
        return np.asarray(array.read()[pixels[:, 0], pixels[:, 1]])
    if len(array.shape) == 1:
        if pixels is not None and (listed := file.get("pixels")) is not None:
            own = checked_pixels(listed.read(), array.shape[0], listed.label)
            return at_pixels(array.read(), own, measured, array.label)
        if array.shape == (count,):
            return array.read()
    image = f", or an image of {shape_text(measured.detector_shape)}" if measured.detector_shape else ""
    hint = " For the matrices Dx and Dy, use --model." if len(array.shape) == 2 else ""
    raise InputError(
        f"{array.label}: is {shape_text(array.shape)}, and must be a vector of {count} pixels{image}.{hint}"
    )


def _is_detector(shape: tuple[int, ...], measured: Measured) -> bool:
    if shape == measured.detector_shape:
        return True
    # A measurement file lists pixels but not the detector's size, so its result ends at the last of them.
    assert measured.pixels is not None
    extent = measured.pixels.max(axis=0) + 1
    return (
        measured.bench is None and tuple(extent) == measured.detector_shape and bool((extent <= shape).all())
    )


def at_pixels(values: RealArray, pixels: IntegerArray | None, measured: Measured, label: str) -> RealArray:
    """`values`, which stand at `pixels`, in the order of the measured pixels. NaN where there is none."""
    if pixels is None or measured.pixels is None:
        if len(values) != len(measured.estimate.cross):
            raise InputError(
                f"{label} has {len(values)} pixels and {measured.path} has {len(measured.estimate.cross)}. "
                "Without a list of pixels on both sides, they must be the same."
            )
        return values
    places = find_rows(pixels, measured.pixels)
    if (places < 0).all():
        raise InputError(f"{label} shares no pixel with {measured.path}. Check that both have the same hole.")
    return np.where(places >= 0, values[places], np.nan)


def estimate_at_pixels(other: Measured, measured: Measured) -> Estimate:
    if other.bench and measured.bench:
        centres_m = other.bench.band.centre_m, measured.bench.band.centre_m
        if not math.isclose(*centres_m):
            raise InputError(
                f"{other.path} is at {band_label(centres_m[0])} and {measured.path} at "
                f"{band_label(centres_m[1])}, so their speckles lie in different pixels. Give one band of "
                "each, as in RUN/result-980nm.fits."
            )
        theirs, ours = other.bench.camera, measured.bench.camera
        if (theirs.star, theirs.pixels_per_lambda_over_d) != (ours.star, ours.pixels_per_lambda_over_d):
            raise InputError(
                f"{other.path} and {measured.path} differ in star_pixel or plate scale, "
                "so their pixels do not match."
            )
    return other.estimate.rearranged(
        lambda values: at_pixels(values, other.pixels, measured, str(other.path))
    )
