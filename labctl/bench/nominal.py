"""The optical model that a bench file describes: all that a procedure knows before it calibrates."""

import contextlib
import hashlib
import json
import os
import zipfile
from pathlib import Path

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, IntegerArray, RealArray
from labctl.bench.device_settings import MirrorSettings
from labctl.bench.optics_settings import OpeningSettings, OpticsSettings
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.locations import cache_folder
from labctl.optics import jones
from labctl.optics.coatings import Coating
from labctl.optics.detector import DetectorGeometry, in_annulus, in_half_plane, in_rectangle
from labctl.optics.mirror import MirrorGeometry
from labctl.optics.models import MatrixModel, Model, PropagatedModel
from labctl.optics.openings import Opening
from labctl.optics.propagation import Coronagraph, centred_grid
from labctl.optics.ray_tracing import parabola_jones_pupil

#: Raise it when the same settings come to give other matrices, so that caches are rebuilt.
MODEL_REVISION = 2
MAX_PUPIL_SAMPLES = 1024


def detector_geometry(settings: BenchSettings) -> DetectorGeometry:
    return DetectorGeometry(settings.camera.star, settings.camera.pixels_per_lambda_over_d)


def live_actuators(mirror: MirrorSettings) -> BooleanArray:
    """N: false for dead actuators."""
    live = np.ones((mirror.actuators_across, mirror.actuators_across), bool)
    for actuator in mirror.dead_actuators:
        live[actuator] = False
    return live.ravel()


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
    spot = _openings(settings.optics)[1]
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
    _, spot, lyot_stop = _openings(settings.optics)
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


def _openings(optics: OpticsSettings) -> tuple[Opening, Opening, Opening]:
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
    aperture, _, lyot_stop = _openings(settings.optics)
    step = settings.mirror.pitch_m / settings.optics.aperture.width_m / settings.optics.samples_per_actuator
    return centred_grid(2 * int(np.ceil(max(aperture.outer_width, lyot_stop.outer_width) / 2 / step)), step)


def jones_pupils(optics: OpticsSettings, coordinates: RealArray) -> tuple[ComplexArray, ComplexArray]:
    """Before and after the occulter."""
    if optics.jones_pupil is not None:
        from labctl.bench.outside_model import load_jones_pupil

        traced = load_jones_pupil(optics.jones_pupil)
        along_y, along_x = (
            np.array([np.interp(coordinates, centred_grid(count, 1 / count), unit) for unit in np.eye(count)])
            for count in traced.shape[2:]
        )
        return along_y.T @ traced @ along_x, np.eye(2, dtype=complex)[:, :, None, None]
    coating = Coating(
        complex(optics.coating.metal_index, optics.coating.metal_extinction),
        [(layer.index, layer.thickness_m / optics.wavelength_m) for layer in optics.coating.layers],
    )
    magnification = optics.parabolas[1].focal_length_m / optics.parabolas[0].focal_length_m
    pupils = []
    # The signs are those of the folds for which the three cross terms add.
    for parabola, scale in zip(optics.parabolas, (1.0, -magnification, magnification), strict=True):
        line_m = coordinates * optics.aperture.width_m * scale
        pupils.append(
            parabola_jones_pupil(
                line_m, line_m[:, None], parabola.focal_length_m, parabola.off_axis_angle_deg, coating
            )
        )
    # The second parabola collimates: by reciprocity, the transpose of one that focuses.
    return pupils[0], jones.multiply(pupils[2], pupils[1].swapaxes(0, 1))


def propagated_model(settings: BenchSettings) -> PropagatedModel:
    coordinates, mirror = pupil_coordinates(settings), settings.mirror
    geometry = MirrorGeometry(
        coordinates,
        mirror.actuators_across,
        mirror.pitch_m / settings.optics.aperture.width_m,
        mirror.gaussian_sigma_pitches if mirror.influence == "gaussian" else None,
        mirror.surface,
        mirror.orientation,
    )
    gains = np.ones(mirror.actuators_across**2)
    coronagraph = Coronagraph.assemble(
        coordinates,
        *_openings(settings.optics),
        *jones_pupils(settings.optics, coordinates),
        geometry.field(0 * gains),
    )
    return PropagatedModel(coronagraph, geometry, detector_geometry(settings), hole_pixels(settings), gains)


def model_hash(settings: BenchSettings) -> str:
    """Changes with anything that changes the model, the content of outside files included."""
    inputs = settings.model_dump(
        mode="json",
        include={
            "optics": True,
            "hole": True,
            "mirror": {
                *("actuators_across", "pitch_m", "influence", "gaussian_sigma_pitches"),
                *("surface", "orientation"),
            },
            "camera": {"shape", "pixels_per_lambda_over_d", "star_pixel"},
        },
    )
    digest = hashlib.sha256(json.dumps([MODEL_REVISION, inputs], sort_keys=True).encode())
    files = [settings.model.dominant, settings.model.cross] if settings.model else []
    for path in (*files, settings.optics.jones_pupil):
        if path is not None:
            try:
                with path.open("rb") as stream:
                    digest.update(hashlib.file_digest(stream, "sha256").digest())
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}. Check the path in the bench file.") from error
    return digest.hexdigest()


def save_model(path: Path, model: MatrixModel) -> None:
    """Write the model exchange file, which appears whole or not at all."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as stream:
            np.savez(
                stream, dominant=model.dominant, cross=model.cross, pixels=model.pixels, format_version=1
            )
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def matrix_model(settings: BenchSettings) -> MatrixModel:
    """Dx and Dy: from the files that the bench names, from the cache, or computed and cached."""
    if settings.model is not None:
        from labctl.bench.outside_model import load_matrices

        pixels, actuators = hole_pixels(settings), settings.mirror.actuators_across**2
        return MatrixModel(*load_matrices(settings.model, pixels, settings.camera.shape, actuators), pixels)
    path = cache_folder() / "models" / f"{model_hash(settings)}.npz"
    # The archive's checksums catch a damaged cache, which is then built again.
    with (
        contextlib.suppress(OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile),
        path.open("rb") as stream,
        np.load(stream) as stored,
    ):
        return MatrixModel(stored["dominant"], stored["cross"], stored["pixels"])
    model = propagated_model(settings).matrices()
    # A full or read-only cache costs only time.
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        save_model(path, model)
    return model


def nominal_model(settings: BenchSettings) -> Model:
    if settings.model is not None or settings.mirror.surface == "phasor":
        return matrix_model(settings)
    return propagated_model(settings)
