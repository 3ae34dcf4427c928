"""The optical model that a bench file describes: all that a procedure knows before it calibrates."""

import contextlib
import hashlib
import json
import os
import zipfile
from pathlib import Path

import numpy as np

from labctl import system
from labctl.arrays import ComplexArray, RealArray
from labctl.bench.file.device_sections import MirrorSettings
from labctl.bench.file.identity import lasting_dump, named_files
from labctl.bench.file.optics_sections import OpticsSettings
from labctl.bench.layout.design import design_of, train_of
from labctl.bench.layout.geometry import detector_geometry, hole_pixels, pupil_coordinates
from labctl.bench.layout.mirrors import given_surfaces
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.locations import cache_folder
from labctl.optics.coatings import Coating
from labctl.optics.coronagraph import Coronagraph
from labctl.optics.mirror import Actuation, MirrorGeometry, radians_per_metre
from labctl.optics.models import MatrixModel, Model, PropagatedModel
from labctl.optics.propagation import resampled
from labctl.optics.second_mirror import SecondMirror
from labctl.optics.train import Beam, jones_pupil

#: Raise it when the same settings come to give other matrices, so that caches are rebuilt.
MODEL_REVISION = 2

# The sections that make the model, and their keys that do not. A new key counts unless it is listed.
_NOT_IN_THE_MODEL: dict[str, set[str]] = {
    "optics": set(),
    "hole": set(),
    "mirror": {
        *("device", "max_stroke_m", "max_neighbour_difference_m"),
        *("dead_actuators", "tied_actuators", "settle_s", "least_step_m", "sign"),
    },
    "camera": {
        *("device", "electrons_per_count", "saturation_counts", "flat_field"),
        *("min_exposure_s", "max_exposure_s", "peak_electrons_per_joule"),
    },
}


def command_rad_per_m(settings: BenchSettings, mirror: MirrorSettings | None = None) -> float:
    """From a commanded surface to the phase that every model takes. By default, of the first mirror."""
    return (mirror or settings.mirror).phase_sign * radians_per_metre(settings.optics.wavelength_m)


def commands_rad(settings: BenchSettings, surface_m: RealArray) -> RealArray:
    """[..., N] from surfaces [..., y, x], of the first mirror or of both."""
    pairs = zip(given_surfaces(surface_m, settings), settings.mirrors.values(), strict=False)
    return np.concatenate(
        [own.reshape(*own.shape[:-2], -1) * command_rad_per_m(settings, mirror) for own, mirror in pairs],
        axis=-1,
    )


def jones_pupil_from_file(path: Path, coordinates: RealArray) -> ComplexArray:
    from labctl.instrument.outside_model import load_jones_pupil

    return resampled(load_jones_pupil(path), coordinates)


def jones_pupils(optics: OpticsSettings, coordinates: RealArray) -> tuple[ComplexArray, ComplexArray]:
    """Before and after the focal mask."""
    if optics.jones_pupil is not None:
        return jones_pupil_from_file(optics.jones_pupil, coordinates), np.eye(2, dtype=complex)[
            :, :, None, None
        ]
    coating = Coating(
        complex(optics.coating.metal_index, optics.coating.metal_extinction),
        [(layer.index, layer.thickness_m / optics.wavelength_m) for layer in optics.coating.layers],
    )
    to_mask, to_stop, to_camera = train_of(optics)
    line_m = coordinates * optics.aperture.width_m
    return (
        jones_pupil(to_mask, Beam(), line_m, coating),
        jones_pupil([*to_stop, *to_camera], Beam().through(to_mask), line_m, coating),
    )


def propagated_model(settings: BenchSettings) -> PropagatedModel:
    coordinates, optics = pupil_coordinates(settings), settings.optics
    (geometry, actuation), second = _mirror_model(settings, settings.mirror, coordinates), None
    if stated := settings.second_mirror:
        distance = optics.wavelength_m * stated.distance_m / optics.aperture.width_m**2
        second = SecondMirror(*_mirror_model(settings, stated, coordinates), distance, is_ahead=distance < 0)
    coronagraph = Coronagraph.assemble(
        coordinates,
        design_of(optics),
        *jones_pupils(optics, coordinates),
        geometry.field(0 * actuation.gains),
    )
    return PropagatedModel(
        coronagraph, geometry, detector_geometry(settings), hole_pixels(settings), actuation, second
    )


def _mirror_model(
    settings: BenchSettings, mirror: MirrorSettings, coordinates: RealArray
) -> tuple[MirrorGeometry, Actuation]:
    sigma_pitches, coupling = _influence_shape(mirror)
    geometry = MirrorGeometry(
        coordinates=coordinates,
        actuators_across=mirror.actuators_across,
        pitch=mirror.pitch_m / settings.optics.aperture.width_m,
        gaussian_sigma_pitches=sigma_pitches,
        surface=mirror.surface,
        orientation=mirror.orientation,
    )
    return geometry, Actuation(np.ones(mirror.actuators_across**2), coupling)


def _influence_shape(mirror: MirrorSettings) -> tuple[float | None, tuple[float, ...]]:
    if mirror.influence_file is None:
        return mirror.gaussian_sigma_pitches if mirror.influence == "gaussian" else None, ()
    from labctl.instrument.maps import read_influence
    from labctl.optics.influence import fit_influence

    return fit_influence(*read_influence(mirror.influence_file, mirror.influence_samples_per_pitch))


def model_hash(settings: BenchSettings, named_as: BenchSettings | None = None) -> str:
    """Changes with anything that changes the model, the content of outside files included.

    `named_as` are the same settings, from before their files were moved.
    """
    content = lasting_dump(named_as or settings)
    inputs = {
        section: {key: value for key, value in content[section].items() if key not in left_out}
        for section, left_out in _NOT_IN_THE_MODEL.items()
    }
    if settings.second_mirror:
        left_out = _NOT_IN_THE_MODEL["mirror"]
        inputs["second_mirror"] = {
            key: value for key, value in content["second_mirror"].items() if key not in left_out
        }
    digest = hashlib.sha256(json.dumps([MODEL_REVISION, inputs], sort_keys=True).encode())
    for path in named_files([settings.model, *(getattr(settings, section) for section in inputs)]):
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
        system.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def matrix_model(settings: BenchSettings) -> MatrixModel:
    """Dx and Dy: from the files that the bench names, from the cache, or computed and cached."""
    if settings.model is not None:
        from labctl.instrument.outside_model import load_matrices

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
