"""One optical bench behind all the simulated devices. Intensities come from products of Jones matrices."""

import math

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.bench.clock import Clock
from labctl.bench.devices import Region
from labctl.bench.layout.mirrors import each_surface
from labctl.bench.settings import BenchSettings
from labctl.optics import jones
from labctl.optics.propagation import centred_grid
from labctl_simulators.camera import SimulatedCamera
from labctl_simulators.devices import (
    MirrorsInTurn,
    SimulatedFilter,
    SimulatedLaser,
    SimulatedMirror,
    SimulatedMonitor,
    SimulatedStage,
)
from labctl_simulators.motion import Air
from labctl_simulators.optics import PropagatedOptics, Scene
from labctl_simulators.randomness import Drift, stream
from labctl_simulators.settings import SimulationSettings
from labctl_simulators.spectrum import Spectrum

#: How long the camera's bias takes to wander.
_BIAS_TIME_S = 10.0


class SimulatedBench:
    """`seed` draws the bench's faults and its noise. A later `attempt` draws fresh noise only."""

    def __init__(self, settings: BenchSettings, seed: int, clock: Clock, attempt: int = 0) -> None:
        self._settings, self._clock = settings, clock
        self._truth = truth = SimulationSettings.model_validate(settings.simulation)
        self._spectrum = Spectrum(settings, truth, seed, attempt)
        self._opened_s = clock.now_s()

        def noise(name: str) -> np.random.Generator:
            return stream(seed, f"{name} noise", attempt)

        self._unseen_drift = Drift(noise("flux"), truth.laser.unseen_drift_time_s)
        self._air: Air | None = None
        if truth.drift.air_rms_rad:
            pitch = settings.mirror.pitch_m / settings.optics.aperture.width_m
            line = centred_grid(settings.mirror.actuators_across, pitch)
            self._air = Air(truth.drift, line, truth.aberrations.spectral_index, noise("air"))
        self.mirrors = {
            role: SimulatedMirror(settings.with_only(own), getattr(truth, role), seed, clock)
            for role, own in settings.mirrors.items()
        }
        self.mirror, self.second_mirror = self.mirrors["mirror"], self.mirrors.get("second_mirror")
        self.laser = SimulatedLaser(truth, noise("laser"), clock)
        self.polarizer = SimulatedStage(
            truth.stages,
            passes_x_deg=settings.polarizer.aligned_deg,
            faults=stream(seed, "first stage"),
            noise=noise("polarizer"),
            clock=clock,
            sense=1 if settings.polarizer.sense == "x-to-y" else -1,
        )
        self.analyzer = SimulatedStage(
            truth.stages,
            passes_x_deg=settings.analyzer.crossed_deg - 90,
            faults=stream(seed, "second stage"),
            noise=noise("analyzer"),
            clock=clock,
            jams_after_moves=truth.faults.analyzer_jams_after_moves,
            slips=truth.faults.analyzer_slips,
            sense=1 if settings.analyzer.sense == "x-to-y" else -1,
        )
        self.polarizer.true_inserted = settings.polarizer.is_fixed
        self.analyzer.true_inserted = settings.analyzer.is_fixed
        self.filter = SimulatedFilter(settings.band)
        self.monitor = SimulatedMonitor(
            truth.monitor, self._monitored_w, settings.optics.wavelength_m, noise("monitor")
        )
        self.camera = SimulatedCamera(
            settings.camera,
            truth.camera,
            light=self._light_w,
            mirror=MirrorsInTurn(self.mirrors.values()),
            faults=stream(seed, "pixels"),
            noise=noise("camera"),
            bias_wander=Drift(noise("bias"), _BIAS_TIME_S),
            clock=clock,
        )

    def true_fields(
        self,
        surface_m: RealArray,
        polarizers_in: bool,
        pixels: IntegerArray,
        at_s: float | None = None,
        wavelength_m: float | None = None,
    ) -> tuple[ComplexArray, ComplexArray]:
        """The fields along and across the first polarizer's axis, for light that enters along it.

        The polarizers are crossed: the one that the measurement turns is put at right angles to the other.
        These are the bench's own fields, without the polarizers' cross maps and ghosts.
        """
        axis_deg = self._input_axis_deg() if polarizers_in else 0.0
        mirrors = zip(self.mirrors.values(), each_surface(surface_m, self._settings), strict=True)
        scene = Scene(
            np.concatenate([mirror.true_response_rad(own_m) for mirror, own_m in mirrors]),
            self.polarizer.true_pose if polarizers_in else None,
            self.analyzer.true_pose._replace(axis_deg=axis_deg + self._quarter_deg)
            if polarizers_in
            else None,
            self._since_opening_s(self._clock.now_s() if at_s is None else at_s),
        )
        own_m = self._settings.optics.wavelength_m
        optics = self._spectrum.optics((wavelength_m or own_m) / own_m)
        matrices = optics.star(scene, Region(0, 0, *self._settings.camera.shape))[:, :, *pixels.T]
        axes = jones.rotation(np.radians(axis_deg))
        dominant, cross = np.einsum("oa,oip,i->ap", axes, matrices, axes[:, 0])
        return dominant, cross

    def true_jones_pupil(self, coordinates: RealArray, wavelength_m: float) -> ComplexArray:
        optics = self._spectrum.optics(wavelength_m / self._settings.optics.wavelength_m)
        assert isinstance(optics, PropagatedOptics)
        return jones.in_frame(optics.jones_pupil(coordinates), np.radians(self._input_axis_deg()))

    @property
    def _quarter_deg(self) -> int:
        """Of the two crossed angles, half a turn apart, the one that the bench file means."""
        return 90 if self._settings.analyzer.sense == "x-to-y" else -90

    def _input_axis_deg(self) -> float:
        if self._settings.polarizer.before_pinhole:
            return self.analyzer.true_axis_deg - self._quarter_deg
        return math.remainder(self.polarizer.true_axis_deg, 180)

    def _since_opening_s(self, time_s: float) -> float:
        # Rounded, so that a seeded run does not depend on the last bits of the date.
        return round(time_s - self._opened_s, 3)

    def _stage_jones(self, stage: SimulatedStage, nominal_leakage: float, ratio: float) -> RealArray:
        if not stage.is_inserted():
            return np.eye(2)
        truth = self._truth.polarizers
        leakage = nominal_leakage if truth.leakage is None else truth.leakage
        leakage *= ratio**self._truth.spectrum.leakage_index
        return jones.linear_polarizer(np.radians(stage.true_axis_deg), leakage, truth.transmission)

    def _source_w(self, start_s: float, length_s: float) -> RealArray:
        return self.laser.true_coherency_w(start_s, length_s) * self.filter.is_open

    def _beam_w(self, source_w: RealArray, ratio: float) -> RealArray:
        """The coherency matrix behind the first polarizer."""
        first = self._stage_jones(self.polarizer, self._settings.polarizer.leakage, ratio)
        return np.asarray(first @ source_w @ first.T)

    def _monitored_w(self, set_to_m: float) -> float:
        colours = self._spectrum.colours(self.filter.band())
        # A photodiode's response rises with wavelength, so a wrong setting gives a wrong power.
        seen = sum(each.power * each.ratio ** (1 + self._truth.spectrum.monitor_index) for each in colours)
        own_m = self._settings.optics.wavelength_m
        beam_w = self._beam_w(self._source_w(self._clock.now_s(), 0.0), self.filter.band().centre_m / own_m)
        return float(np.trace(beam_w) * seen * (own_m / set_to_m))

    def _light_w(self, phases_rad: RealArray, start_s: float, length_s: float, region: Region) -> RealArray:
        since_s = self._since_opening_s(start_s)
        airs_rad = self._air.during(since_s + length_s / 2, length_s) if self._air else [np.zeros(1)]
        # The air stands on the first mirror.
        disturbed_rad = (phases_rad + np.pad(each, (0, phases_rad.size - each.size)) for each in airs_rad)
        light_w = sum(self._image_w(each, start_s, length_s, region) for each in disturbed_rad)
        coupling = math.exp(self._truth.laser.unseen_drift * self._unseen_drift.mean(since_s, length_s))
        return np.asarray(light_w * (coupling / len(airs_rad)))

    def _image_w(self, phases_rad: RealArray, start_s: float, length_s: float, region: Region) -> RealArray:
        source_w, light_w = self._source_w(start_s, length_s), np.zeros((region.rows, region.columns))
        if not source_w.any():
            return light_w
        scene = Scene(
            phases_rad,
            self.polarizer.true_pose if self.polarizer.is_inserted() else None,
            self.analyzer.true_pose if self.analyzer.is_inserted() else None,
            self._since_opening_s(start_s + length_s / 2),
        )
        colours = self._spectrum.colours(self.filter.band())
        images = self._spectrum.sources(colours, scene, length_s, region)
        for colour, sources in zip(colours, images, strict=True):
            # Each image is relative to its own peak, which spreads over pixels as the wavelength squared.
            peak = colour.power * colour.ratio ** (self._truth.spectrum.camera_index - 2)
            light_w += peak * self._passed_w(sources, source_w, colour.ratio, region)
        return light_w

    def _passed_w(
        self, sources: ComplexArray, source_w: RealArray, ratio: float, region: Region
    ) -> RealArray:
        analyzer = self._stage_jones(self.analyzer, self._settings.analyzer.leakage, ratio)
        # The beam is an incoherent sum of its coherency matrix's eigenvectors.
        powers_w, modes = np.linalg.eigh(self._beam_w(source_w, ratio))
        mixing = np.einsum("ab,ij,j->ajbi", analyzer, modes, np.sqrt(np.maximum(powers_w, 0)))
        mixing = mixing.reshape(4, 4).astype(sources.real.dtype)
        light_w = np.zeros(sources[0, 0, 0].size, mixing.dtype)
        for source in sources:
            # Real and imaginary parts side by side, since the polarizers' matrices are real.
            parts = mixing @ np.ascontiguousarray(source).reshape(4, -1).view(mixing.dtype)
            squares = np.einsum("ij,ij->j", parts, parts)
            light_w += squares[::2] + squares[1::2]
        along_y, along_x = (each.shares for each in self._spectrum.optics(ratio).samplings(region))
        return np.asarray(along_y @ light_w.reshape(sources.shape[-2:]) @ along_x.T).clip(0)
