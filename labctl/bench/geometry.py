"""Where things are on a bench: the hole's pixels, the live actuators, and the optics in the model's units."""

import numpy as np

from labctl.arrays import BooleanArray, IntegerArray, RealArray
from labctl.bench.backend import mirror_drive
from labctl.bench.file.device_sections import MirrorSettings
from labctl.bench.file.optics_sections import OpeningSettings, OpticsSettings
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.optics.detector import DetectorGeometry, in_annulus, in_half_plane, in_rectangle
from labctl.optics.openings import Opening
from labctl.optics.propagation import centred_grid

MAX_PUPIL_SAMPLES = 1024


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


def lit_actuators(settings: BenchSettings) -> BooleanArray:
    """y × x: true for actuators whose centres are inside the aperture."""
    mirror, aperture = settings.mirror, settings.optics.aperture
    y_m, x_m = (
        np.indices((mirror.actuators_across,) * 2) - (mirror.actuators_across - 1) / 2.0
    ) * mirror.pitch_m
    distance_m = np.hypot(x_m, y_m) if aperture.shape == "circle" else np.maximum(abs(x_m), abs(y_m))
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
    spot = openings(settings.optics)[1]
    nearest = np.linalg.norm(frequencies, ord=np.inf if spot.shape == "square" else 2, axis=1).min()
    if settings.model is None and nearest < spot.width / 2:
        in_both = " in both x and y" if spot.shape == "square" else ""
        raise InputError(
            f"hole: it comes within {nearest:.1f} λ/D of the star{in_both}, behind the occulter, which is "
            f"opaque out to {spot.width / 2:.1f} λ/D. Move the hole outwards, or check "
            "optics.occulter.width_m."
        )


def _check_proportions(settings: BenchSettings) -> None:
    """Lengths that are each in range can still be in the wrong unit for one another."""
    _, spot, lyot_stop = openings(settings.optics)
    mirror = settings.mirror
    span = mirror.actuators_across * mirror.pitch_m / settings.optics.aperture.width_m
    for key, size, unit, low, high in (
        ("mirror.pitch_m", span, "beam widths across all actuators", 0.5, 4.0),
        ("optics.lyot_stop", lyot_stop.outer_width, "beam widths across", 0.1, 2.0),
        ("optics.occulter", spot.outer_width, "λ/D across", 0.5, 40.0),
    ):
        if not low <= size <= high:
            raise InputError(
                f"{key}: it comes to {size:.3g} {unit}, outside {low:g} to {high:g}. Check that it, "
                "optics.aperture and optics.wavelength_m are all in metres."
            )
    if pupil_coordinates(settings).size > MAX_PUPIL_SAMPLES:
        raise InputError(
            f"optics.samples_per_actuator: the pupil would need more than {MAX_PUPIL_SAMPLES} samples "
            "across. Lower it."
        )


def openings(optics: OpticsSettings) -> tuple[Opening, Opening, Opening]:
    """The aperture and the Lyot stop in beam widths, and between them the occulter in λ/D."""

    def scaled(opening: OpeningSettings, unit_m: float) -> Opening:
        return Opening(opening.shape, opening.width_m / unit_m, opening.edge_m / unit_m)

    beam_m = optics.aperture.width_m
    first_m, second_m = (parabola.focal_length_m for parabola in optics.parabolas[:2])
    return (
        scaled(optics.aperture, beam_m),
        scaled(optics.occulter, first_m * optics.wavelength_m / beam_m),
        scaled(optics.lyot_stop, beam_m * second_m / first_m),
    )


def pupil_coordinates(settings: BenchSettings) -> RealArray:
    aperture, _, lyot_stop = openings(settings.optics)
    step = settings.mirror.pitch_m / settings.optics.aperture.width_m / settings.optics.samples_per_actuator
    return centred_grid(2 * int(np.ceil(max(aperture.outer_width, lyot_stop.outer_width) / 2 / step)), step)
