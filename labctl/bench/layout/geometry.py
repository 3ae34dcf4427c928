"""Where things are on a bench: the hole's pixels, the live actuators and the pupil's samples."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from labctl.arrays import BooleanArray, IntegerArray, RealArray
from labctl.bench.backend import mirror_drive
from labctl.bench.file.device_sections import MirrorSettings
from labctl.bench.file.optics_sections import OpticsSettings
from labctl.bench.layout.design import design_of
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.optics.detector import DetectorGeometry, in_annulus, in_half_plane, in_rectangle
from labctl.optics.masks.image import ImageMask
from labctl.optics.openings import Opening, PupilMask
from labctl.optics.propagation import centred_grid

MAX_PUPIL_SAMPLES = 1024
#: In square beam widths.
_LEAST_AREA = 0.005
#: Of the detector. A simulated run takes 300, of which some is the simulator's.
_BYTES_PER_PIXEL = 100


def detector_geometry(settings: BenchSettings) -> DetectorGeometry:
    return DetectorGeometry(settings.camera.star, settings.camera.pixels_per_lambda_over_d)


def live_actuators(mirror: MirrorSettings) -> BooleanArray:
    """N: false for dead actuators, and for those that the mirror's maps leave out or give almost no range."""
    drive = mirror_drive(mirror)
    live = (
        np.ones((mirror.actuators_across,) * 2, bool) if drive is None else drive.useful(mirror.max_stroke_m)
    )
    for actuator in mirror.dead_actuators:
        live[actuator] = False
    return live.ravel()


def tied_indices(mirror: MirrorSettings) -> list[list[int]]:
    return [
        [row * mirror.actuators_across + column for row, column in group] for group in mirror.tied_actuators
    ]


def lit_actuators(settings: BenchSettings) -> BooleanArray:
    """y × x: true for actuators whose centres are inside the aperture. An image counts as a circle."""
    mirror, aperture = settings.mirror, settings.optics.aperture
    y_m, x_m = (
        np.indices((mirror.actuators_across,) * 2) - (mirror.actuators_across - 1) / 2.0
    ) * mirror.pitch_m
    distance_m = np.maximum(abs(x_m), abs(y_m)) if aperture.shape == "square" else np.hypot(x_m, y_m)
    return np.asarray(distance_m < aperture.width_m / 2.0)


def hole_pixels(settings: BenchSettings) -> IntegerArray:
    """M × 2 (row, column), in row-major order."""
    hole = settings.hole
    frequencies = detector_geometry(settings).frequencies(
        np.moveaxis(np.indices(settings.camera.shape), 0, -1)
    )
    if hole.shape == "rectangle":
        assert hole.x_lambda_over_d and hole.y_lambda_over_d
        return np.argwhere(in_rectangle(frequencies, hole.x_lambda_over_d, hole.y_lambda_over_d))
    assert hole.radius_lambda_over_d
    inside = in_annulus(frequencies, hole.radius_lambda_over_d)
    if hole.shape == "half-annulus":
        inside &= in_half_plane(frequencies, hole.direction_deg)
    return np.argwhere(inside)


def check_hole(settings: BenchSettings) -> None:
    """Refuse optics that cannot be sampled, and a hole that the mirror or the camera cannot serve."""
    _check_proportions(settings)
    hole, camera = settings.hole, settings.camera
    _check_memory(camera.shape)
    pixels = hole_pixels(settings)
    frequencies = detector_geometry(settings).frequencies(pixels)
    ranges = (hole.x_lambda_over_d, hole.y_lambda_over_d) if hole.shape == "rectangle" else None
    farthest = float(np.abs(np.array(ranges or hole.radius_lambda_over_d)).max())
    reach = settings.optics.aperture.width_m / settings.mirror.pitch_m / 2
    if farthest > reach:
        raise InputError(
            f"hole: it extends to {farthest:g} λ/D, but the mirror reaches only {reach:.1f} λ/D (half the "
            "actuators across the beam). Move the hole inwards."
        )
    if len(pixels) == 0 or (pixels == 0).any() or (pixels == np.array(camera.shape) - 1).any():
        raise InputError(
            f"hole: it {'touches the edge of' if len(pixels) else 'holds no pixel of'} the detector. Check "
            "it against camera.shape, camera.star_pixel and camera.pixels_per_lambda_over_d."
        )
    if settings.model is None:
        _check_hole_is_lit(settings, frequencies)


def _check_memory(shape: tuple[int, int]) -> None:
    needed_bytes = _BYTES_PER_PIXEL * shape[0] * shape[1]
    try:
        # Never written to, so it costs no time.
        np.empty(needed_bytes, np.uint8)
    except MemoryError:
        raise InputError(
            f"camera.shape: frames of {shape[0]} × {shape[1]} need over {needed_bytes / 1e9:.1f} GB "
            "of memory, and there is less. Use a smaller part of the sensor."
        ) from None


def _check_hole_is_lit(settings: BenchSettings, frequencies: RealArray) -> None:
    plane = design_of(settings.optics).focal_plane

    def distances(opening: Opening) -> RealArray:
        return np.asarray(np.linalg.norm(frequencies, ord=np.inf if opening.shape == "square" else 2, axis=1))

    spot, stop = plane.mask.opaque, plane.field_stop
    if (nearest := distances(spot).min()) < spot.width / 2:
        in_both = " in both x and y" if spot.shape == "square" else ""
        mask = settings.optics.focal_mask
        key = f"the scale of {mask.path}, optics.focal_mask.sample_m" if mask else "optics.occulter.width_m"
        raise InputError(
            f"hole: it comes within {nearest:.1f} λ/D of the star{in_both}, behind the occulter, which is "
            f"opaque out to {spot.width / 2:.1f} λ/D. Move the hole outwards, or check {key}."
        )
    if stop and (farthest := distances(stop).max()) > stop.width / 2:
        raise InputError(
            f"hole: it extends to {farthest:.1f} λ/D, but the field stop is clear only out to "
            f"{stop.width / 2:.1f} λ/D. Move the hole inwards, or check optics.field_stop.width_m."
        )


class _Size(NamedTuple):
    key: str
    value: float
    unit: str
    low: float
    high: float
    path: Path | None = None


def _sizes(settings: BenchSettings) -> Iterator[_Size]:
    optics, design = settings.optics, design_of(settings.optics)
    for role, mirror in settings.mirrors.items():
        span = mirror.actuators_across * mirror.pitch_m / optics.aperture.width_m
        yield _Size(f"{role}.pitch_m", span, "beam widths across all actuators", 0.5, 4.0)
    if second := settings.second_mirror:
        # Nearer, its finest ripple turns under a hundredth into amplitude. Farther, that ripple's light
        # walks off by more than the beam's width.
        cycles = optics.aperture.width_m / second.pitch_m / 2
        walk = cycles * optics.wavelength_m * abs(second.distance_m) / optics.aperture.width_m**2
        unit = "beam widths of walk between the mirrors, for the light of the finest ripple"
        yield _Size("second_mirror.distance_m", walk, unit, float(f"{0.01 / np.pi / cycles:.1g}"), 1.0)
    if optics.aperture.path:
        width = design.aperture.outer_width
        yield _Size(
            "optics.aperture",
            width,
            unit="times its width_m across",
            low=0.9,
            high=1.1,
            path=optics.aperture.path,
        )
    if optics.apodizer and design.apodizer:
        width = design.apodizer.outer_width
        yield _Size(
            "optics.apodizer", width, unit="beam widths across", low=0.5, high=4.0, path=optics.apodizer.path
        )
    width = design.lyot_stop.outer_width
    yield _Size(
        "optics.lyot_stop", width, unit="beam widths across", low=0.1, high=2.0, path=optics.lyot_stop.path
    )
    mask, stop = design.focal_plane.mask, design.focal_plane.field_stop
    if optics.focal_mask is None:
        yield _Size("optics.occulter", mask.opaque.outer_width, "λ/D across", 0.5, 40.0)
    elif isinstance(mask, ImageMask):
        # Coarser samples would wrap light round the pupil.
        step, path = mask.sample_lambda_over_d, optics.focal_mask.path
        yield _Size("optics.focal_mask", step, unit="λ/D a sample", low=0.002, high=0.5, path=path)
        yield _Size(
            "optics.focal_mask",
            step * min(mask.picture.values.shape),
            unit="λ/D across",
            low=2,
            high=2000,
            path=path,
        )
    if stop:
        yield _Size("optics.field_stop", stop.outer_width, "λ/D across", 4.0, 2000.0)


def _check_proportions(settings: BenchSettings) -> None:
    """Lengths that are each in range can still be in the wrong unit for one another."""
    for key, value, unit, low, high, path in _sizes(settings):
        if not low <= value <= high:
            raise InputError(
                f"{key}: {path or 'it'} comes to {value:.3g} {unit}, outside {low:g} to {high:g}. Check that "
                f"{'its scale' if path else 'it'}, optics.aperture and optics.wavelength_m are all in metres."
            )
    line, design = pupil_coordinates(settings), design_of(settings.optics)
    if line.size > MAX_PUPIL_SAMPLES:
        raise InputError(
            f"optics.samples_per_actuator: the pupil would need more than {MAX_PUPIL_SAMPLES} samples "
            "across. Lower it."
        )
    masks = [each.sample(line) for each in (design.aperture, design.apodizer, design.lyot_stop) if each]
    if not np.prod(masks, axis=0).sum() * (line[1] - line[0]) ** 2 > _LEAST_AREA:
        raise InputError(
            "optics: almost no light passes the aperture, the apodizer and the Lyot stop together. Check "
            "their sizes and obscurations, and that each image is 1 where it is clear."
        )


def openings(optics: OpticsSettings) -> tuple[PupilMask, Opening, PupilMask]:
    """The aperture and the Lyot stop in beam widths, and between them the mask's opaque part in λ/D."""
    design = design_of(optics)
    return design.aperture, design.focal_plane.mask.opaque, design.lyot_stop


def pupil_coordinates(settings: BenchSettings) -> RealArray:
    design = design_of(settings.optics)
    step = settings.mirror.pitch_m / settings.optics.aperture.width_m / settings.optics.samples_per_actuator
    margin = step * design.needs_smooth_aperture
    if second := settings.second_mirror:
        # It throws light beyond the pupil's image, as far as that of a ripple with the period of its pitch.
        # All bands share one grid.
        walk_m = settings.own_wavelength_m * abs(second.distance_m) / second.pitch_m
        margin += walk_m / settings.optics.aperture.width_m
    width = max(design.aperture.outer_width + 2 * margin, design.lyot_stop.outer_width)
    return centred_grid(2 * int(np.ceil(width / 2 / step)), step)
