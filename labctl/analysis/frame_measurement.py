"""A measurement from another program's frames."""

from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from labctl.analysis import listed_files
from labctl.analysis.flux_scale import require_flux_scale
from labctl.analysis.frame_list import FrameList, ListedFrame, ListSettings
from labctl.analysis.measurement_file import NEGATIVE_SIGMAS, checked_measurement
from labctl.analysis.models import chosen_model
from labctl.analysis.source import Source
from labctl.arrays import BooleanArray, IntegerArray, RealArray
from labctl.errors import InputError
from labctl.files.images import list_images
from labctl.files.stored_array import MAX_ARRAY_VALUES, shape_text
from labctl.instrument.outside_model import load_speckles
from labctl.sensing.regression.estimate import DOUBT
from labctl.sensing.regression.measurement import Measurement

#: The regression takes the light to enter along x; a turned polarizer would change the unknown itself.
_POLARIZER_TOLERANCE_DEG = 0.2


@dataclass(frozen=True)
class _Exposure:
    frame: ListedFrame
    label: str
    exposure_s: float
    #: M raw counts.
    counts: RealArray
    is_int16: bool
    doubts: dict[str, str]


def measure_listed_frames(listed: FrameList) -> Source:
    settings = listed.settings
    model, actuator_count = chosen_model(settings.model, listed.bench)
    exposures, detector_shape = _read_exposures(listed, model.pixels)
    lights = [each for each in exposures if each.frame.kind == "light"]
    darks = [each for each in exposures if each.frame.kind == "dark"]

    @cache
    def command_rad(path: Path, plane: int | None) -> RealArray:
        return listed_files.read_command_rad(path, plane, actuator_count, settings)

    hole_rad = command_rad(settings.hole_command, settings.hole_command_plane)
    commands_rad = np.array([command_rad(each.frame.command, each.frame.command_plane) for each in lights])
    distinct_rad, which = np.unique(commands_rad, axis=0, return_inverse=True)
    probe_dominant, probe_cross = (
        (probed - unprobed)[which]
        for probed, unprobed in zip(model.fields(distinct_rad), model.fields(hole_rad), strict=True)
    )
    angles_deg = np.array([_angle_from_crossed_deg(each, settings) for each in lights])
    times_s = np.array([each.exposure_s for each in lights])
    counts, read_noise, is_bad = _electrons(lights, darks, listed)
    dominant = np.zeros(len(model.pixels), complex)
    if settings.dominant is not None:
        dominant = load_speckles(settings.dominant, model.pixels, detector_shape, "dominant")
    measurement = Measurement(
        counts=counts,
        photons=settings.peak_electrons_per_joule
        * times_s
        * np.array([each.frame.power_w for each in lights]),
        dominant=dominant,
        probe_dominant=probe_dominant,
        probe_cross=probe_cross,
        leakage=settings.leakage,
        analyzer_angle_deg=angles_deg,
        background=settings.background_e_per_s * times_s[:, None],
        read_noise=read_noise,
        pixels=model.pixels,
        saturated=is_bad,
        photons_error=settings.power_error,
        analyzer_stop=np.cumsum(np.diff(angles_deg, prepend=angles_deg[0]) != 0),
    )
    measurement = checked_measurement(measurement, str(listed.path))
    require_flux_scale(measurement, str(listed.path))
    # The first of each kind.
    warnings = list({kind: text for each in exposures[::-1] for kind, text in each.doubts.items()}.values())
    if listed.ignored_columns:
        warnings.append(f"These columns of the list were not used: {', '.join(listed.ignored_columns)}.")
    if listed.bench and listed.bench.optics.bandwidth:
        warnings.append(
            f"{DOUBT}: listed frames are fitted at one wavelength, and optics.bandwidth is not allowed for. "
            "Ten λ/D from the star, a band of 3 % gives an error of about 1 %, which grows as its square."
        )
    return Source(
        kind="frames",
        path=listed.path,
        measurement=measurement,
        detector_shape=detector_shape,
        bench=listed.bench,
        command_rad=hole_rad,
        knows_dominant=settings.dominant is not None,
        settings=settings.model_dump(mode="json"),
        warnings=tuple(warnings),
    )


def _read_exposures(listed: FrameList, pixels: IntegerArray) -> tuple[list[_Exposure], tuple[int, int]]:
    """The hole's pixels of every plane, and the shape of the detector."""
    corner = np.array(listed.settings.first_pixel or (0, 0))
    inside = pixels - corner
    whole = listed.bench.camera.shape if listed.bench else None
    shape: tuple[int, ...] | None = None if listed.settings.first_pixel else whole
    exposures: list[_Exposure] = []
    first_listed: dict[tuple[Path, int, int], str] = {}
    # An image may hold its whole cube in memory.
    images_in = lru_cache(2)(list_images)
    for frame, label in zip(listed.frames, listed.labels, strict=True):
        try:
            image = listed_files.choose_image(frame, images_in(frame.file))
            shape = shape or image.shape[-2:]
            _check_covers(image.label, image.shape[-2:], shape, inside)
            time_s = listed_files.exposure_s(frame, image)
            doubts = listed_files.doubts(frame, image, listed.settings)
            planes = listed_files.plane_numbers(image, frame.plane)
            if (len(exposures) + len(planes)) * len(pixels) > MAX_ARRAY_VALUES // 10:
                raise InputError(
                    f"exposures × pixels passes the limit of {MAX_ARRAY_VALUES // 10:,}. Co-add frames."
                )
            for plane in planes:
                key = (frame.file.resolve(), image.index, plane)
                if key in first_listed:
                    raise InputError(
                        f"{frame.file.name} is listed twice, first at {first_listed[key]}. Keep one."
                    )
                first_listed[key] = label
                counts = listed_files.read_counts(image, plane, listed.settings)[inside[:, 0], inside[:, 1]]
                exposures.append(_Exposure(frame, label, time_s, counts, image.is_int16, doubts))
        except InputError as error:
            raise InputError(f"{label}: {error}") from error
    assert shape is not None
    return exposures, whole or (int(corner[0] + shape[0]), int(corner[1] + shape[1]))


def _check_covers(
    label: str, shape: tuple[int, ...], expected: tuple[int, ...], inside: IntegerArray
) -> None:
    if shape != expected:
        cure = (
            "It is transposed."
            if shape == expected[::-1]
            else "All frames must show one region; set first_pixel if it is not the whole detector."
        )
        raise InputError(f"{label}: is {shape_text(shape)}, where {shape_text(expected)} is expected. {cure}")
    if (inside < 0).any() or (inside >= shape).any():
        raise InputError(
            f"{label}: its {shape_text(shape)} pixels do not cover the hole. Check first_pixel and the model."
        )


def _wrapped_deg(angle_deg: float) -> float:
    return (angle_deg + 90) % 180 - 90


def _angle_from_crossed_deg(exposure: _Exposure, settings: ListSettings) -> float:
    frame = exposure.frame
    assert frame.analyzer_deg is not None
    if (
        frame.polarizer_deg is not None
        and abs(_wrapped_deg(frame.polarizer_deg - settings.aligned_deg)) > _POLARIZER_TOLERANCE_DEG
    ):
        raise InputError(
            f"{exposure.label}: polarizer_deg: {frame.polarizer_deg:g} is not aligned_deg, "
            f"{settings.aligned_deg:g}. "
            "The polarizer must pass x in every frame: set aligned_deg, or leave the frame out."
        )
    # θ is positive from y towards x, which is against a stage that turns from x towards y.
    sign = -1 if settings.analyzer_sense == "x-to-y" else 1
    return _wrapped_deg(sign * (frame.analyzer_deg - settings.crossed_deg))


def _electrons(
    lights: list[_Exposure], darks: list[_Exposure], listed: FrameList
) -> tuple[RealArray, RealArray, BooleanArray]:
    """P × M each: electrons above the dark level, the noise that is not their own, and which are unusable."""
    settings = listed.settings
    raw = np.array([each.counts for each in lights])
    level, noise_e = np.empty_like(raw), np.empty_like(raw)
    for each in (*lights, *darks):
        if each.is_int16 and each.counts.min() < -(2**14):
            raise _negative_counts(each, settings)
    if darks:
        times_s = np.array([each.exposure_s for each in lights])
        for time_s, first in zip(*np.unique(times_s, return_index=True), strict=True):
            level[times_s == time_s], noise_e[times_s == time_s] = _dark_level(darks, lights[first], settings)
    elif settings.bias_counts is None or settings.read_noise_e is None:
        raise InputError(
            f"{listed.path}: bias_counts, read_noise_e: with no dark frames in the list, both are needed. "
            "Give 0 for frames that have neither."
        )
    else:
        level[:], noise_e[:] = settings.bias_counts, settings.read_noise_e
    is_bad = ~np.isfinite(raw) | ~np.isfinite(level) | (raw >= settings.saturation_counts)
    is_negative = (raw - level) * settings.electrons_per_count < -NEGATIVE_SIGMAS * noise_e
    for each, bad, negative in zip(lights, is_bad, is_negative, strict=True):
        if (negative & ~bad).any():
            raise _negative_counts(each, settings)
        if bad.all():
            raise InputError(
                f"{each.label}: every pixel of the hole is saturated or NaN. Leave the frame out."
            )
    electrons = np.where(is_bad, 0.0, raw) - np.where(is_bad, 0.0, level)
    return electrons * settings.electrons_per_count, np.where(is_bad, 0.0, noise_e), is_bad


def _negative_counts(exposure: _Exposure, settings: ListSettings) -> InputError:
    lowest = np.nanmin(exposure.counts)
    cure = "Check bias_counts and read_noise_e, or the darks. The frames must be raw, with their bias."
    if exposure.is_int16 and lowest < 0 and settings.int16_as == "signed":
        is_shifted = np.median(exposure.counts) < 0
        cure = (
            "It is stored as signed 16-bit numbers, with no BZERO. If the camera's counts are unsigned, set "
            "int16_as to `unsigned` where those above 32767 have turned negative, or to `shifted` where all "
            f"are 32768 too low. It looks {'shifted' if is_shifted else 'unsigned'}."
        )
    return InputError(
        f"{exposure.label}: {exposure.frame.file.name} has counts far below the dark level, down to "
        f"{lowest:g}. {cure}"
    )


def _dark_level(
    darks: list[_Exposure], light: _Exposure, settings: ListSettings
) -> tuple[RealArray, RealArray]:
    """M each: the mean dark in counts, and the rms electrons that remain once it is subtracted."""
    stack = np.array(
        [each.counts for each in darks if np.isclose(each.exposure_s, light.exposure_s, rtol=0.01, atol=0)]
    )
    if len(stack) < (1 if settings.read_noise_e is not None else 2):
        raise InputError(
            f"{light.label}: {len(stack)} dark frames have its exposure of {light.exposure_s:g} s. "
            "List two or more, or one and set read_noise_e."
        )
    level = stack.mean(axis=0)
    is_good = np.isfinite(level)
    if not is_good.any():
        return level, level
    gain = settings.electrons_per_count
    excess_e = gain * (level - np.median(level[is_good]))
    if len(stack) > 1:
        # A few frames say little of one pixel's variance, so it is pooled over the ordinary pixels.
        is_ordinary = is_good & (excess_e <= np.percentile(excess_e[is_good], 95))
        variance = gain**2 * stack[:, is_ordinary].var(axis=0, ddof=1).mean()
    else:
        variance = (settings.read_noise_e or 0.0) ** 2
    # A hot pixel has the shot noise of its extra current as well.
    return level, np.sqrt((variance + np.maximum(excess_e, 0)) * (1 + 1 / len(stack)))
