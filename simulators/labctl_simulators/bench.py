"""One optical bench behind all the simulated devices. Intensities come from products of Jones matrices."""

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.bench.clock import Clock
from labctl.bench.devices import Region
from labctl.bench.settings import BenchSettings
from labctl.optics import jones
from labctl_simulators.camera import SimulatedCamera
from labctl_simulators.devices import SimulatedLaser, SimulatedMirror, SimulatedMonitor, SimulatedStage
from labctl_simulators.optics import MatrixOptics, PropagatedOptics, TrueOptics
from labctl_simulators.randomness import stream
from labctl_simulators.settings import SimulationSettings


class SimulatedBench:
    """`seed` draws the bench's faults and its noise. A later `attempt` draws fresh noise only."""

    def __init__(self, settings: BenchSettings, seed: int, clock: Clock, attempt: int = 0) -> None:
        self._settings, self._clock = settings, clock
        self._truth = truth = SimulationSettings.model_validate(settings.simulation)
        self._optics: TrueOptics = (MatrixOptics if truth.model else PropagatedOptics)(settings, truth, seed)
        self._last_state: object = None
        self._last_sources: list[ComplexArray] = []

        def noise(name: str) -> np.random.Generator:
            return stream(seed, f"{name} noise", attempt)

        self.mirror = SimulatedMirror(settings, truth, seed, clock)
        self.laser = SimulatedLaser(truth, noise("laser"), clock)
        self.polarizer = SimulatedStage(
            truth.stages,
            settings.polarizer.aligned_deg,
            stream(seed, "first stage"),
            noise("polarizer"),
            clock,
        )
        self.analyzer = SimulatedStage(
            truth.stages,
            settings.analyzer.crossed_deg - 90,
            stream(seed, "second stage"),
            noise("analyzer"),
            clock,
            truth.faults.analyzer_jams_after_moves,
            truth.faults.analyzer_slips,
            sense=1 if settings.analyzer.sense == "x-to-y" else -1,
        )
        self.monitor = SimulatedMonitor(
            truth.monitor, lambda: float(np.trace(self._beam_w(clock.now_s(), 0.0))), noise("monitor")
        )
        self.camera = SimulatedCamera(
            settings.camera,
            truth.camera,
            self._light_w,
            self.mirror,
            stream(seed, "pixels"),
            noise("camera"),
            clock,
        )

    def true_fields(
        self, surface_m: RealArray, polarizers_in: bool, pixels: IntegerArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """The fields along and across the first polarizer's axis, for light that enters along it."""
        matrices = self._optics.star(
            self.mirror.true_response_rad(surface_m),
            (polarizers_in, polarizers_in),
            Region(0, 0, *self._settings.camera.shape),
        )[:, :, *pixels.T]
        axes = jones.rotation(np.radians(self.polarizer.true_axis_deg) if polarizers_in else 0.0)
        dominant, cross = np.einsum("oa,oip,i->ap", axes, matrices, axes[:, 0])
        return dominant, cross

    def _stage_jones(self, stage: SimulatedStage, nominal_leakage: float) -> RealArray:
        if not stage.is_inserted():
            return np.eye(2)
        truth = self._truth.polarizers
        leakage = nominal_leakage if truth.leakage is None else truth.leakage
        return jones.linear_polarizer(np.radians(stage.true_axis_deg), leakage, truth.transmission)

    def _beam_w(self, start_s: float, length_s: float) -> RealArray:
        """The coherency matrix behind the first polarizer."""
        first = self._stage_jones(self.polarizer, self._settings.polarizer.leakage)
        return np.asarray(first @ self.laser.true_coherency_w(start_s, length_s) @ first.T)

    def _light_w(self, phases_rad: RealArray, start_s: float, length_s: float, region: Region) -> RealArray:
        beam_w = self._beam_w(start_s, length_s)
        light_w = np.zeros((region.rows, region.columns))
        if not beam_w.any():
            return light_w
        analyzer = self._stage_jones(self.analyzer, self._settings.analyzer.leakage)
        # The beam is an incoherent sum of its coherency matrix's eigenvectors.
        powers_w, modes = np.linalg.eigh(beam_w)
        for source in self._sources(phases_rad, region):
            fields = np.kron(analyzer, (modes * np.sqrt(np.maximum(powers_w, 0))).T) @ source.reshape(4, -1)
            light_w += np.sum(fields.real**2 + fields.imag**2, axis=0).reshape(light_w.shape)
        return light_w

    def _sources(self, phases_rad: RealArray, region: Region) -> list[ComplexArray]:
        """Each incoherent source's Jones image, kept for as long as frames are co-added."""
        inserted = (self.polarizer.is_inserted(), self.analyzer.is_inserted())
        state = (phases_rad.tobytes(), inserted, region)
        if state != self._last_state:
            sources = [self._optics.star(phases_rad, inserted, region)]
            if contrast := self._truth.companion.contrast:
                sources.append(np.sqrt(contrast) * self._optics.companion(phases_rad, inserted, region))
            self._last_state, self._last_sources = state, sources
        return self._last_sources
