"""Outside matrices as the true optics."""

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray
from labctl.bench.devices import Region
from labctl.bench.layout.geometry import hole_pixels
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl_simulators.optics import Scene, scale_to, speckles_from_files
from labctl_simulators.pixels import Sampling, sampling
from labctl_simulators.randomness import stream
from labctl_simulators.settings import FirstPolarizerTruth, MaskTruth, SimulationSettings


class MatrixOptics:
    """They say nothing of the pupil, so no screen can be put into it."""

    def __init__(self, settings: BenchSettings, truth: SimulationSettings, seed: int) -> None:
        from labctl.instrument.outside_model import load_matrices

        assert truth.model is not None
        _refuse_pupil_effects(truth)
        self._pixels: IntegerArray = hole_pixels(settings)
        count = settings.mirror.actuators_across**2
        self._dominant, self._cross = load_matrices(truth.model, self._pixels, settings.camera.shape, count)
        self._added = speckles_from_files(settings, truth)
        for name, contrast, swap in (
            ("dominant speckles", truth.speckles.dominant_contrast, False),
            ("cross speckles", truth.speckles.cross_contrast, True),
        ):
            field = self._jones(stream(seed, name).standard_normal((count, 2)) @ np.array([1, 1j]))
            self._added[:, :, *self._pixels.T] += (
                scale_to(contrast, field[0, 0]) * field[:: -1 if swap else 1]
            )

    def _jones(self, phasors: ComplexArray) -> ComplexArray:
        dominant, cross = self._dominant @ phasors, self._cross @ phasors
        return np.array([[dominant, cross], [cross, dominant]])

    def star(self, scene: Scene, region: Region) -> ComplexArray:
        image = self._added.copy()
        image[:, :, *self._pixels.T] += self._jones(np.exp(1j * scene.phases_rad))
        return image[:, :, *region.slices]

    def samplings(self, region: Region) -> list[Sampling]:
        return [sampling(part.start, part.stop, 0.0, np.inf) for part in region.slices]

    def sources(self, scene: Scene, length_s: float, region: Region) -> ComplexArray:
        return self.star(scene, region)[None]


def _refuse_pupil_effects(truth: SimulationSettings) -> None:
    effects = {
        "aberrations.phase_rms_rad": truth.aberrations.phase_rms_rad,
        "aberrations.amplitude_rms": truth.aberrations.amplitude_rms,
        "aberrations.birefringence_rms": truth.aberrations.birefringence_rms,
        "aberrations.relay_rms_rad": truth.aberrations.relay_rms_rad,
        "aberrations.phase_map": truth.aberrations.phase_map,
        "aberrations.amplitude_map": truth.aberrations.amplitude_map,
        "aberrations.lyot_phase_map": truth.aberrations.lyot_phase_map,
        "masks": truth.masks != MaskTruth(),
        "drift": any(truth.drift.model_dump(exclude={"jitter_time_s", "air_time_s"}).values()),
        "first_polarizer": truth.first_polarizer != FirstPolarizerTruth(),
        "analyzer.wedge_pixels": truth.analyzer.wedge_pixels,
        "analyzer.cross_rms": truth.analyzer.cross_rms,
        "analyzer.cross_map": truth.analyzer.cross_map,
        "analyzer.ghost": truth.analyzer.ghost,
        "mirror.influence_coupling": truth.mirror.influence_coupling,
        "mirror.influence_file": truth.mirror.influence_file,
        "camera.pixel_width": truth.camera.pixel_width,
        "polarizers.wavefront_rms_rad": truth.polarizers.wavefront_rms_rad,
        "mirror.surface": truth.mirror.surface == "face-sheet",
        "mirror.orientation": truth.mirror.orientation,
        "mirror.shift_pitches": truth.mirror.shift_pitches,
        "mirror.place_pitches": any(truth.mirror.place_pitches),
        "mirror.rotation_deg": truth.mirror.rotation_deg,
        "mirror.incidence_deg": truth.mirror.incidence_deg,
        "camera.star_offset_pixels": any(truth.camera.star_offset_pixels),
        "camera.plate_scale_factor": truth.camera.plate_scale_factor != 1,
        "companion.contrast": truth.companion.contrast,
    }
    if asked := [f"simulation.{key}" for key, value in effects.items() if value]:
        raise InputError(
            f"{', '.join(asked)} cannot act on the matrices of simulation.model. Build the effect into the "
            "matrices, or remove the key."
        )
