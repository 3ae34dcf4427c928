"""A measurement from another program's frames."""

from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from labctl.analysis.frame_lists import files as listed_files
from labctl.analysis.frame_lists.photoelectrons import ListedExposure, light_of
from labctl.analysis.frame_lists.schema import FrameList, ListSettings
from labctl.analysis.models import chosen_model
from labctl.analysis.regressing.flux_scale import require_flux_scale, with_flux_scale
from labctl.analysis.regressing.measurement_file import NEGATIVE_SIGMAS, checked_measurement
from labctl.analysis.regressing.orientation import with_orientation
from labctl.analysis.regressing.source import Source
from labctl.arrays import IntegerArray, RealArray
from labctl.bench.devices import Region
from labctl.errors import InputError
from labctl.files.images import list_images, stated_ceiling_counts, upright
from labctl.files.stored_array import MAX_ARRAY_VALUES, shape_text
from labctl.instrument.outside_model import load_speckles
from labctl.instrument.photometry import Light
from labctl.instrument.registered_light import MARGIN_PIXELS, RegisteredLight, finest_detail
from labctl.sensing.regression.estimate import DOUBT
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.stops import Pairs

#: The regression takes the light to enter along x; a turned polarizer would change the unknown itself.
_POLARIZER_TOLERANCE_DEG = 0.2
#: A wedge walks the image round a circle, which is taken for a line only this near to crossed.
_STRAIGHT_WALK_DEG = 10.0


def measure_listed_frames(listed: FrameList) -> Source:
    settings = listed.settings
    model, actuator_count = chosen_model(settings.model, listed.bench)
    exposures, region, detector_shape = _read_exposures(listed, model.pixels)
    lights = [each for each in exposures if each.frame.kind == "light"]
    darks = [each for each in exposures if each.frame.kind != "light"]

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
    dominant = np.zeros(len(model.pixels), complex)
    if settings.dominant is not None:
        dominant = load_speckles(settings.dominant, model.pixels, detector_shape, "dominant")

    def measured(light: Light) -> Measurement:
        powers_w = np.array([each.frame.power_w for each in lights])
        measurement = Measurement(
            # Registering can take a faint pixel beside a bright one far below zero.
            counts=np.maximum(light.electrons, -NEGATIVE_SIGMAS * np.sqrt(light.variance)),
            photons=settings.peak_electrons_per_joule * times_s * powers_w,
            dominant=dominant,
            probe_dominant=probe_dominant,
            probe_cross=probe_cross,
            leakage=settings.leakage,
            analyzer_angle_deg=angles_deg,
            background=light.background,
            read_noise=np.sqrt(light.variance),
            pixels=model.pixels,
            saturated=light.unusable,
            photons_error=settings.power_error,
            analyzer_stop=np.cumsum(np.diff(angles_deg, prepend=angles_deg[0]) != 0),
        )
        return checked_measurement(measurement, str(listed.path))

    light = light_of(lights, darks, listed)
    measurement = (
        _registered(light, region, angles_deg, listed, model.pixels).measured(measured)
        if region
        else measured(light)
    )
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
    pairs = Pairs(measurement)
    return Source(
        kind="frames",
        path=listed.path,
        measurement=measurement,
        detector_shape=detector_shape,
        bench=listed.bench,
        command_rad=hole_rad,
        knows_dominant=settings.dominant is not None,
        settings=settings.model_dump(mode="json"),
        finished=lambda estimate: with_orientation(with_flux_scale(estimate, pairs), pairs),
        warnings=tuple(warnings),
    )


def _registered(
    light: Light, region: Region, angles_deg: RealArray, listed: FrameList, pixels: IntegerArray
) -> RegisteredLight:
    settings, bench = listed.settings, listed.bench
    displacements = np.outer(_sense(settings) * angles_deg, settings.walk_pixels_per_deg)
    if displacements.any() and np.abs(angles_deg).max() > _STRAIGHT_WALK_DEG:
        raise InputError(
            f"{listed.path}: walk_pixels_per_deg holds only within {_STRAIGHT_WALK_DEG:g}° of crossed, "
            f"and a frame is {np.abs(angles_deg).max():.0f}° from it. Leave out such frames."
        )
    places = pixels - region[:2] + np.round(displacements)[:, None]
    if (places < 0).any() or (places >= region[2:]).any():
        raise InputError(f"{listed.path}: walk_pixels_per_deg takes the hole out of the frames. Check it.")
    images = zip(*(part.reshape(-1, *region[2:]) for part in light), strict=True)
    return RegisteredLight(
        [Light(*parts) for parts in images],
        [region] * len(angles_deg),
        displacements,
        pixels=pixels,
        pixel_area=settings.pixel_area,
        cycles_per_pixel=finest_detail(bench, bench.camera.pixels_per_lambda_over_d) if bench else np.inf,
    )


def _surroundings(
    settings: ListSettings, pixels: IntegerArray, corner: IntegerArray, shape: tuple[int, ...]
) -> Region | None:
    """As much of the frames about the hole as registering them needs; None if they need none."""
    walk_pixels = np.ceil(np.abs(settings.walk_pixels_per_deg) * _STRAIGHT_WALK_DEG).astype(int)
    if not (walk_pixels.any() or settings.pixel_area):
        return None
    first = np.maximum(pixels.min(axis=0) - walk_pixels - MARGIN_PIXELS, corner)
    end = np.minimum(pixels.max(axis=0) + walk_pixels + MARGIN_PIXELS + 1, corner + shape)
    return Region(*first.tolist(), *(end - first).tolist())


def _read_exposures(
    listed: FrameList, pixels: IntegerArray
) -> tuple[list[ListedExposure], Region | None, tuple[int, int]]:
    """Of every plane, the hole's pixels or else a region about them; and the shape of the detector."""
    corner = np.array(listed.settings.first_pixel or (0, 0))
    inside, region = pixels - corner, None
    whole = listed.bench.camera.shape if listed.bench else None
    shape: tuple[int, ...] | None = None if listed.settings.first_pixel else whole
    exposures: list[ListedExposure] = []
    first_listed: dict[tuple[Path, int, int], str] = {}
    # An image may hold its whole cube in memory.
    images_in = lru_cache(2)(list_images)
    for frame, label in zip(listed.frames, listed.labels, strict=True):
        try:
            image = upright(listed_files.choose_image(frame, images_in(frame.file)), listed.settings.flip)
            shape = shape or image.shape[-2:]
            _check_covers(image.label, image.shape[-2:], shape, inside)
            if not exposures and (region := _surroundings(listed.settings, pixels, corner, shape)):
                inside = np.argwhere(np.ones(region[2:])) + region[:2] - corner
            time_s = listed_files.exposure_s(frame, image)
            doubts = listed_files.doubts(frame, image, listed.settings)
            planes = listed_files.plane_numbers(image, frame.plane)
            if (len(exposures) + len(planes)) * len(inside) > MAX_ARRAY_VALUES // 10:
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
                exposures.append(
                    ListedExposure(
                        frame=frame,
                        label=label,
                        exposure_s=time_s,
                        counts=counts,
                        ceiling_counts=min(listed.settings.saturation_counts, stated_ceiling_counts(image)),
                        is_int16=image.is_int16,
                        doubts=doubts,
                    )
                )
        except InputError as error:
            raise InputError(f"{label}: {error}") from error
    assert shape is not None
    return exposures, region, whole or (int(corner[0] + shape[0]), int(corner[1] + shape[1]))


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


def _sense(settings: ListSettings) -> int:
    """θ is positive from y towards x, which is against a stage that turns from x towards y."""
    return -1 if settings.analyzer_sense == "x-to-y" else 1


def _wrapped_deg(angle_deg: float) -> float:
    return (angle_deg + 90) % 180 - 90


def _angle_from_crossed_deg(exposure: ListedExposure, settings: ListSettings) -> float:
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
    return _wrapped_deg(_sense(settings) * (frame.analyzer_deg - settings.crossed_deg))
