"""The true optics: the Jones matrix from the entrance pupil to each pixel, between ideal polarizers."""

import functools
import math
from typing import NamedTuple, Protocol

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.bench.devices import Region
from labctl.bench.layout.geometry import hole_pixels
from labctl.bench.settings import BenchSettings
from labctl.instrument.nominal import jones_pupils, propagated_model
from labctl.optics import jones
from labctl.optics.coronagraph import MaskErrors
from labctl.optics.detector import DetectorGeometry, PixelTransform
from labctl.optics.mirror import phasor
from labctl.optics.propagation import tilt
from labctl_simulators.aberrations import Aberrations
from labctl_simulators.mirrors import TrueMirrors
from labctl_simulators.motion import Pointing, WanderingWavefront
from labctl_simulators.pixels import Sampling, sampling
from labctl_simulators.plates import Plate, Pose
from labctl_simulators.randomness import random_direction, stream
from labctl_simulators.settings import FirstPolarizerTruth, SimulationSettings

_SAME_AXIS = np.eye(2)[:, :, None, None]
_OTHER_AXIS = 1 - _SAME_AXIS
#: Room for the hole's images of a few cycles of probes.
_KEPT_BYTES = 4e6


class Scene(NamedTuple):
    """The bench at one moment."""

    #: The actuators' true phases: the first mirror's, and then any second's.
    phases_rad: RealArray
    #: None for one that is out.
    polarizer: Pose | None
    analyzer: Pose | None
    #: From when the bench opened.
    time_s: float


class TrueOptics(Protocol):
    def star(self, scene: Scene, region: Region) -> ComplexArray:
        """[out, in, y, x] at the pixels' centres, with no jitter, and no plate's cross map or ghost."""

    def sources(self, scene: Scene, length_s: float, region: Region) -> ComplexArray:
        """[source, out, in, y, x] at the places of `samplings`: images whose intensities add."""

    def samplings(self, region: Region) -> list[Sampling]:
        """Along y and along x."""


def speckles_from_files(settings: BenchSettings, truth: SimulationSettings) -> ComplexArray:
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


def scale_to(contrast: float, field_in_hole: ComplexArray) -> float:
    return float(np.sqrt(contrast / np.mean(np.abs(field_in_hole) ** 2)))


class PropagatedOptics:
    """The bench file's coronagraph with the simulation's faults, at one wavelength.

    At any but the bench file's, `centre` is the optics at that one. What moves is shared with it, and scenes
    and places are in its radians and λ/D.
    """

    def __init__(
        self,
        settings: BenchSettings,
        truth: SimulationSettings,
        seed: int,
        attempt: int,
        centre: "PropagatedOptics | None" = None,
    ) -> None:
        self._wavelength_m = settings.optics.wavelength_m
        self._ratio: float = self._wavelength_m / (centre or self)._wavelength_m
        true_surface = {"surface": truth.mirror.surface or settings.mirror.surface}
        nominal = propagated_model(
            settings.model_copy(update={"mirror": settings.mirror.model_copy(update=true_surface)})
        )
        designed, line = nominal.coronagraph, nominal.coronagraph.coordinates
        self._truth, self._line = truth, line
        self._mirrors: TrueMirrors = TrueMirrors(
            settings, truth, nominal, seed, centre._mirrors if centre else None
        )
        star, offset = nominal.detector.star_pixel, truth.camera.star_offset_pixels
        self._detector = DetectorGeometry(
            (star[0] + offset[0], star[1] + offset[1]),
            nominal.detector.pixels_per_lambda_over_d * truth.camera.plate_scale_factor,
        )
        masks = truth.masks
        known_y, known_x = (each / self._ratio for each in masks.occulter_place_lambda_over_d)
        self._occulter_place = random_direction(
            seed, "occulter", masks.occulter_offset_lambda_over_d, (known_y, known_x)
        )
        lyot_place = random_direction(seed, "Lyot stop", masks.lyot_offset_widths, masks.lyot_place_widths)
        self._optics = optics = designed.with_masks(
            MaskErrors(self._occulter_place, masks.occulter_scale, lyot_place, masks.lyot_scale)
        )

        self._errors = errors = Aberrations(settings, truth.aberrations, designed, seed, self._ratio)
        before = jones_pupils(settings.optics, line)[0] * tilt(self._occulter_place, line).conj()
        self._entrance = jones.multiply(before, errors.birefringence())
        first, rms_rad = truth.first_polarizer, truth.polarizers.wavefront_rms_rad
        # A pinhole takes away whatever the first polarizer does to the beam's shape.
        first, first_rad = (
            (FirstPolarizerTruth(), 0.0) if settings.polarizer.before_pinhole else (first, rms_rad)
        )
        wedge = random_direction(seed, "first wedge", first.wedge_lambda_over_d)
        retardance = self._ratio**truth.spectrum.birefringence_index
        self._polarizer = Plate("polarizer", first, first_rad, wedge, 0.0, errors, seed, retardance)
        wedge_lambda_over_d = truth.analyzer.wedge_pixels / self._detector.pixels_per_lambda_over_d
        wedge = random_direction(seed, "wedge", wedge_lambda_over_d)
        self._analyzer = Plate("analyzer", truth.analyzer, rms_rad, wedge, 90.0, errors, seed, retardance)
        self._ends = functools.lru_cache(1)(self._entrance_and_exit)

        to_hole = PixelTransform(self._detector, nominal.pixels, line)

        def in_hole(pupil: ComplexArray) -> ComplexArray:
            return np.asarray(to_hole(optics.lyot_fields(optics.beam * pupil))[0])

        # Added speckles pass through the same optics, so that they have the image's own grain.
        self._added: ComplexArray = centre._added if centre else np.zeros((2, 2, 1, 1), complex)
        for name, contrast, axes in (
            ("dominant speckles", truth.speckles.dominant_contrast, _SAME_AXIS),
            ("cross speckles", truth.speckles.cross_contrast, _OTHER_AXIS),
        ):
            if contrast > 0 and not centre:
                field = errors.complex_screen(name, 1.0)
                field *= scale_to(contrast, in_hole(field))
                self._added = self._added + jones.multiply(optics.entrance, axes * field)
        self._file_speckles = speckles_from_files(settings, truth)

        drift = truth.drift
        self.pointing = Pointing(drift, seed, stream(seed, "jitter", attempt))
        self._wandering: WanderingWavefront | None = centre._wandering if centre else None
        if drift.contrast_per_hour and not centre:
            generator, index = stream(seed, "wavefront drift", attempt), truth.aberrations.spectral_index
            self._wandering = WanderingWavefront(
                generator, line.size, index, drift.contrast_per_hour, in_hole
            )
        self._moves = bool(
            self._wandering or drift.jitter_lambda_over_d or drift.pointing_lambda_over_d_per_hour
        )
        self._has_files = bool(truth.speckles.dominant or truth.speckles.cross)
        stop_width = float(np.ptp(line[optics.exit.any(axis=(0, 1, 2)) | optics.exit.any(axis=(0, 1, 3))]))
        # Speckles from files can have any detail.
        self._cycles_per_pixel = (
            np.inf if self._has_files else stop_width / self._detector.pixels_per_lambda_over_d
        )
        self._kept: dict[object, ComplexArray] = {}

    def star(self, scene: Scene, region: Region) -> ComplexArray:
        place = self.pointing.steady(scene.time_s)[None]
        centres = [np.arange(part.start, part.stop, 1.0) for part in region.slices]
        image = self._images(scene, place, centres, complex, has_faults=False)
        return np.asarray(image[0] + self._file_speckles[:, :, *region.slices])

    def jones_pupil(self, coordinates: RealArray) -> ComplexArray:
        """The whole train's [out, in, y, x], times some scalar."""
        from scipy.interpolate import CubicSpline

        between = CubicSpline(self._line, np.eye(self._line.size))(coordinates)
        return np.asarray(between @ jones.multiply(self._optics.exit_jones, self._entrance) @ between.T)

    def sources(
        self, scene: Scene, length_s: float, region: Region, places: RealArray | None = None
    ) -> ComplexArray:
        places = self.pointing.during(scene.time_s, length_s) if places is None else places
        if self._moves:
            return self._fresh_sources(scene, places, region)
        # On a still bench, frames that are co-added all show one image, and so does a probe at every angle.
        state = (scene.phases_rad.tobytes(), *self._poses(scene), region)
        if state not in self._kept:
            if sum(each.nbytes for each in self._kept.values()) > _KEPT_BYTES:
                self._kept.clear()
            self._kept[state] = self._fresh_sources(scene, places, region)
        return self._kept[state]

    def samplings(self, region: Region) -> list[Sampling]:
        width = self._truth.camera.pixel_width
        return [sampling(part.start, part.stop, width, self._cycles_per_pixel) for part in region.slices]

    def _poses(self, scene: Scene) -> list[Pose | None]:
        """Alike for all poses of a plate whose pose changes nothing."""
        plates = ((self._polarizer, scene.polarizer), (self._analyzer, scene.analyzer))
        return [pose if pose is None or plate.matters else Pose(0.0) for plate, pose in plates]

    def _entrance_and_exit(
        self, polarizer: Pose | None, analyzer: Pose | None, has_faults: bool, precision: type
    ) -> tuple[ComplexArray, ComplexArray]:
        entrance, exit_ = self._entrance, self._optics.exit * self._errors.lyot
        is_here = has_faults and not self._mirrors.second
        if polarizer and is_here and (faults := self._polarizer.faults(polarizer)) is not None:
            entrance = jones.multiply(entrance, faults)
        if analyzer:
            exit_ = exit_ * self._analyzer.scalar(analyzer)
        if analyzer and has_faults and (faults := self._analyzer.faults(analyzer)) is not None:
            exit_ = jones.multiply(faults.swapaxes(0, 1), exit_)
        return entrance[:, :, None].astype(precision), exit_[:, :, None].astype(precision)

    def _fresh_sources(self, scene: Scene, places: RealArray, region: Region) -> ComplexArray:
        lines = [each.places for each in self.samplings(region)]
        # A moving bench is propagated for every frame. Single precision is then far below its own changes.
        # It is also below the noise of a frame of the whole detector, which must hold the brightest speckles.
        is_whole = (region.rows, region.columns) == self._file_speckles.shape[2:]
        precision = np.complex64 if self._moves or is_whole else np.complex128
        images = self._images(scene, places, lines, precision)
        if self._has_files:
            count = lines[0].size // region.rows
            images += self._file_speckles[:, :, *region.slices].repeat(count, axis=2).repeat(count, axis=3)
        if len(places) > 1:
            images *= 1 / math.sqrt(len(places))
        companion = self._truth.companion
        if not companion.contrast:
            return images
        place = self.pointing.steady(scene.time_s) + np.array(
            [[companion.y_lambda_over_d, companion.x_lambda_over_d]]
        )
        faint = self._images(scene, place, lines, precision, is_star=False)
        return np.concatenate([images, math.sqrt(companion.contrast) * faint])

    def _beam(self, scene: Scene, ahead: ComplexArray, precision: type) -> ComplexArray:
        """Behind the mirrors and the relay, with the factor `ahead` [..., y, x] before them all."""
        beam: ComplexArray = (self._optics.aperture * self._errors.beam * ahead).astype(precision)
        if self._wandering is not None:
            beam *= phasor(self._wandering.phase_rad(scene.time_s).astype(beam.real.dtype) / self._ratio)
        return self._errors.through_relay(self._mirrors.reflected(beam, scene.phases_rad / self._ratio))

    def _images(
        self,
        scene: Scene,
        places: RealArray,
        lines: list[RealArray],
        precision: type,
        is_star: bool = True,
        has_faults: bool = True,
    ) -> ComplexArray:
        """[place, out, in, y, x] for sources at K × 2 places, on these rows and columns."""
        polarizer, analyzer = self._poses(scene)
        entrance, exit_ = self._ends(polarizer, analyzer, has_faults, precision)
        screen = self._polarizer.scalar(polarizer) if polarizer else np.ones(1)
        # Light walks between two mirrors, so it then matters that the first polarizer comes before them.
        ahead, behind = (screen, np.ones(1)) if self._mirrors.second else (np.ones(1), screen)
        faults = (
            self._polarizer.faults(polarizer) if polarizer and has_faults and self._mirrors.second else None
        )
        beam = self._beam(scene, ahead if faults is None else ahead * faults, precision) * behind
        beams: ComplexArray = np.stack(
            [beam * tilt(place, self._line) for place in places / self._ratio], axis=-3, dtype=precision
        )
        pupil = entrance * beams if faults is None else jones.multiply(entrance, beams)
        if is_star and self._added.any():
            pupil += (self._added * screen)[:, :, None]
        lyot = jones.multiply(exit_, self._optics.mask.apply(pupil))
        rows, columns = lines
        return self._detector.lens(rows, columns, self._line, precision)(np.moveaxis(lyot, 2, 0))
