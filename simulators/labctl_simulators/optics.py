"""The true optics: the Jones matrix from the entrance pupil to each pixel, without the polarizers' own."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.bench.devices import Region
from labctl.bench.geometry import hole_pixels
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.instrument.nominal import propagated_model
from labctl.optics import jones
from labctl.optics.detector import DetectorGeometry, PixelTransform
from labctl.optics.propagation import fourier_matrix, transform
from labctl_simulators.randomness import random_screen, stream
from labctl_simulators.settings import SimulationSettings

_SAME_AXIS = np.eye(2)[:, :, None, None]
_OTHER_AXIS = 1 - _SAME_AXIS


class TrueOptics(Protocol):
    def star(self, phases_rad: RealArray, inserted: tuple[bool, bool], region: Region) -> ComplexArray:
        """[out, in, y, x], for the actuators' true phases and which polarizers are in the beam."""

    def companion(self, phases_rad: RealArray, inserted: tuple[bool, bool], region: Region) -> ComplexArray:
        """The same for a source as bright as the star, at the companion's place."""


def _speckles_from_files(settings: BenchSettings, truth: SimulationSettings) -> ComplexArray:
    """[out, in, y, x] on the whole detector, with the paper's symmetry between the two inputs."""
    added = np.zeros((2, 2, *settings.camera.shape), complex)
    for role, path, axes in (
        ("dominant", truth.speckles.dominant, _SAME_AXIS),
        ("cross", truth.speckles.cross, _OTHER_AXIS),
    ):
        if path is not None:
            from labctl.instrument.outside_model import load_speckles

            pixels = hole_pixels(settings)
            added[:, :, *pixels.T] += axes[..., 0] * load_speckles(path, pixels, settings.camera.shape, role)
    return added


def _scale_to(contrast: float, field_in_hole: ComplexArray) -> float:
    return float(np.sqrt(contrast / np.mean(np.abs(field_in_hole) ** 2)))


class PropagatedOptics:
    """The bench file's coronagraph with the simulation's faults."""

    def __init__(self, settings: BenchSettings, truth: SimulationSettings, seed: int) -> None:
        true_surface = {"surface": truth.mirror.surface or settings.mirror.surface}
        nominal = propagated_model(
            settings.model_copy(update={"mirror": settings.mirror.model_copy(update=true_surface)})
        )
        self._coronagraph = optics = nominal.coronagraph
        direction_rad = stream(seed, "mirror shift").uniform(0, 2 * np.pi)
        shift = truth.mirror.shift_pitches
        self._mirror = replace(
            nominal.mirror,
            orientation=truth.mirror.orientation or nominal.mirror.orientation,
            shift_pitches=(shift * np.sin(direction_rad), shift * np.cos(direction_rad)),
            rotation_rad=np.radians(truth.mirror.rotation_deg),
        )
        star, offset = nominal.detector.star_pixel, truth.camera.star_offset_pixels
        self._detector = DetectorGeometry(
            (star[0] + offset[0], star[1] + offset[1]),
            nominal.detector.pixels_per_lambda_over_d * truth.camera.plate_scale_factor,
        )

        def screen(name: str, rms: float) -> RealArray:
            if rms == 0:
                return np.zeros((1, 1))
            return rms * random_screen(
                stream(seed, name), optics.coordinates, optics.aperture, truth.aberrations.spectral_index
            )

        def complex_screen(name: str, rms: float) -> ComplexArray:
            return (screen(f"{name} real", rms) + 1j * screen(f"{name} imaginary", rms)) * math.sqrt(0.5)

        errors = truth.aberrations
        scalar = (1 + screen("amplitude", errors.amplitude_rms)) * np.exp(
            1j * screen("phase", errors.phase_rms_rad)
        )
        birefringence = _SAME_AXIS + _OTHER_AXIS * complex_screen("birefringence", errors.birefringence_rms)
        self._entrance = jones.multiply(optics.entrance, birefringence * scalar)
        self._polarizer_screens = [
            np.exp(1j * screen(name, truth.polarizers.wavefront_rms_rad))
            for name in ("polarizer", "analyzer")
        ]

        # Added speckles pass through the same optics, so that they have the image's own grain.
        self._added = np.zeros((2, 2, 1, 1), complex)
        to_hole = PixelTransform(self._detector, nominal.pixels, optics.coordinates)
        for name, contrast, axes in (
            ("dominant speckles", truth.speckles.dominant_contrast, _SAME_AXIS),
            ("cross speckles", truth.speckles.cross_contrast, _OTHER_AXIS),
        ):
            if contrast > 0:
                field = complex_screen(name, 1.0)
                field *= _scale_to(contrast, to_hole(optics.lyot_fields(field))[0])
                self._added = self._added + jones.multiply(optics.entrance, axes * field)
        self._file_speckles = _speckles_from_files(settings, truth)
        place = truth.companion
        along_y, along_x = fourier_matrix(
            -np.array([place.y_lambda_over_d, place.x_lambda_over_d]), optics.coordinates
        )
        self._companion_tilt = np.outer(along_y, along_x)
        rows, columns = (np.arange(count) for count in settings.camera.shape)
        self._fourier_matrices = self._detector.fourier_matrices(rows, columns, optics.coordinates)

    def star(self, phases_rad: RealArray, inserted: tuple[bool, bool], region: Region) -> ComplexArray:
        pupil = self._entrance * self._mirror.field(phases_rad) + self._added
        return self._image(pupil, inserted, region) + self._file_speckles[:, :, *region.slices]

    def companion(self, phases_rad: RealArray, inserted: tuple[bool, bool], region: Region) -> ComplexArray:
        pupil = self._entrance * (self._mirror.field(phases_rad) * self._companion_tilt)
        return self._image(pupil, inserted, region)

    def _image(self, pupil: ComplexArray, inserted: tuple[bool, bool], region: Region) -> ComplexArray:
        if inserted[0]:
            pupil = pupil * self._polarizer_screens[0]
        lyot = jones.multiply(self._coronagraph.exit, self._coronagraph.occulter.apply(pupil))
        if inserted[1]:
            lyot *= self._polarizer_screens[1]
        rows, columns = self._fourier_matrices
        return transform(rows[region.slices[0]], lyot, columns[region.slices[1]])


class MatrixOptics:
    """Outside matrices as the truth. They say nothing of the pupil, so no screen can be put into it."""

    def __init__(self, settings: BenchSettings, truth: SimulationSettings, seed: int) -> None:
        from labctl.instrument.outside_model import load_matrices

        assert truth.model is not None
        _refuse_pupil_effects(truth)
        self._pixels: IntegerArray = hole_pixels(settings)
        count = settings.mirror.actuators_across**2
        self._dominant, self._cross = load_matrices(truth.model, self._pixels, settings.camera.shape, count)
        self._added = _speckles_from_files(settings, truth)
        for name, contrast, swap in (
            ("dominant speckles", truth.speckles.dominant_contrast, False),
            ("cross speckles", truth.speckles.cross_contrast, True),
        ):
            field = self._jones(stream(seed, name).standard_normal((count, 2)) @ np.array([1, 1j]))
            self._added[:, :, *self._pixels.T] += (
                _scale_to(contrast, field[0, 0]) * field[:: -1 if swap else 1]
            )

    def _jones(self, phasors: ComplexArray) -> ComplexArray:
        dominant, cross = self._dominant @ phasors, self._cross @ phasors
        return np.array([[dominant, cross], [cross, dominant]])

    def star(self, phases_rad: RealArray, inserted: tuple[bool, bool], region: Region) -> ComplexArray:
        image = self._added.copy()
        image[:, :, *self._pixels.T] += self._jones(np.exp(1j * phases_rad))
        return image[:, :, *region.slices]

    def companion(self, phases_rad: RealArray, inserted: tuple[bool, bool], region: Region) -> ComplexArray:
        return np.zeros((2, 2, region.rows, region.columns), complex)


def _refuse_pupil_effects(truth: SimulationSettings) -> None:
    effects = {
        "aberrations.phase_rms_rad": truth.aberrations.phase_rms_rad,
        "aberrations.amplitude_rms": truth.aberrations.amplitude_rms,
        "aberrations.birefringence_rms": truth.aberrations.birefringence_rms,
        "polarizers.wavefront_rms_rad": truth.polarizers.wavefront_rms_rad,
        "mirror.surface": truth.mirror.surface == "face-sheet",
        "mirror.orientation": truth.mirror.orientation,
        "mirror.shift_pitches": truth.mirror.shift_pitches,
        "mirror.rotation_deg": truth.mirror.rotation_deg,
        "camera.star_offset_pixels": any(truth.camera.star_offset_pixels),
        "camera.plate_scale_factor": truth.camera.plate_scale_factor != 1,
        "companion.contrast": truth.companion.contrast,
    }
    if asked := [f"simulation.{key}" for key, value in effects.items() if value]:
        raise InputError(
            f"{', '.join(asked)} cannot act on the matrices of simulation.model. Build the effect into the "
            "matrices, or remove the key."
        )
