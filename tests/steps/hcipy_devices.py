"""Devices for which HCIPy does all of the optics. They share nothing with labctl's model or its simulator.

The bench is small-laboratory.yaml with flat folds: a wavefront that walks, a relay out of the pupil, offset
masks, and an analyzer with a wedge and a wavefront error that turn with it. Each polarizer may have a cross
map of its own, and the first is mounted off centre. With a second mirror it is small-all-round.yaml, and that
mirror is mirrored, shifted, and 4 % farther than stated. Lengths are in metres.
"""

import functools

import numpy as np

from labctl.bench.devices import Frame

WAVELENGTH_M, BEAM_M, PITCH_M = 1e-6, 4.5e-3, 300e-6
SHAPE, STAR, SCALE = (64, 70), (32.3, 34.6), 3.02
LEAKAGE, WEDGE_PIXELS, ELECTRONS_PER_JOULE = 6e-6, 3.0, 4e16
FIRST_AXIS_M = 0.15e-3
SECOND_DISTANCE_M = 0.2 * 1.04


class Waves:
    """A smooth screen of unit rms, as a sum of waves that can be evaluated on a turned grid."""

    def __init__(self, generator, count=60):
        cycles, bearing = 0.5 * 24 ** generator.random(count), generator.uniform(0, 2 * np.pi, count)
        self.vectors = 2 * np.pi * cycles * np.array([np.cos(bearing), np.sin(bearing)]) / BEAM_M
        self.phases, self.sizes = generator.uniform(0, 2 * np.pi, count), cycles**-0.3
        self.sizes *= np.sqrt(2) / np.linalg.norm(self.sizes)

    def modes(self, grid):
        return self.sizes * np.cos(grid.points @ self.vectors + self.phases)

    def __call__(self, grid):
        return self.modes(grid).sum(axis=1)


class Optics:
    def __init__(self, hcipy, seed, clock, cross_rms, has_second):
        self.hcipy, self.clock, self.noise = hcipy, clock, np.random.default_rng([seed, 1])
        generator = np.random.default_rng(seed)
        count = 80 if has_second else 64
        self.grid = grid = hcipy.make_pupil_grid(count, 1.2 * BEAM_M * count / 64)

        def circle(width, grid, centre=None):
            return hcipy.evaluate_supersampled(hcipy.make_circular_aperture(width, center=centre), grid, 8)

        aperture, self.stop = circle(BEAM_M, grid), circle(3.7e-3, grid, [0.006 * BEAM_M, -0.008 * BEAM_M])
        amplitude, phase, real, imaginary, relay = (Waves(generator)(grid) for _ in range(5))
        amplitude -= np.average(amplitude, weights=aperture)
        self.beam = aperture * (1 + 0.05 * amplitude) * np.exp(0.1j * phase)
        self.birefringence = 1e-4 * (real + 1j * imaginary)
        pokes = hcipy.make_gaussian_influence_functions(grid, 16, PITCH_M, crosstalk=0.26, cutoff=4)
        self.mirror, self.gains = (
            hcipy.DeformableMirror(pokes),
            (1 + 0.03 * generator.standard_normal(256)) / 2.3,
        )
        self.to_relay, self.relay = (
            hcipy.FresnelPropagator(grid, 0.06, num_oversampling=1),
            np.exp(0.05j * relay),
        )
        resolution = WAVELENGTH_M / BEAM_M
        focal = hcipy.make_uniform_grid([30, 30], [5 * resolution] * 2)
        spot = circle(340e-6 / 0.4, focal, [0.06 * resolution, 0.08 * resolution])
        self.occulter = hcipy.LyotCoronagraph(grid, 1 - spot)
        self.first_screen, self.second_screen = np.exp(0.05j * Waves(generator)(grid)), Waves(generator)
        self.drift_modes, self.walked, self.walked_s = (
            Waves(generator).modes(grid),
            np.zeros(60),
            clock.now_s(),
        )
        self.cameras = {count: self._camera(count) for count in (1, 2)}
        on_axis = hcipy.FraunhoferPropagator(grid, hcipy.make_uniform_grid([3, 3], [resolution] * 2))
        self.peak = on_axis(hcipy.Wavefront(aperture * self.stop, WAVELENGTH_M)).electric_field[4]
        self.plates = {}
        self.cross_rms, self.cross_waves = cross_rms, [[Waves(generator), Waves(generator)] for _ in range(2)]
        self.state = functools.lru_cache(2)(self._state)
        self.second = None
        if has_second:
            aside = grid.shifted([0.1e-3, -0.07e-3])
            pokes = hcipy.make_gaussian_influence_functions(aside, 18, PITCH_M, 0.22, cutoff=4, z_tilt=0.008)
            self.second = hcipy.DeformableMirror(hcipy.ModeBasis(pokes.transformation_matrix, grid))
            self.second_gains = (1 + 0.03 * generator.standard_normal(324)) / 2.2
            self.to_second = hcipy.FresnelPropagator(grid, SECOND_DISTANCE_M, num_oversampling=1)

    def _state(self, plate, axis_rad, is_ideal):
        """The polarization that a plate passes at each point: its axis is turned by a complex angle."""
        turned = self.grid.shifted([-FIRST_AXIS_M * (plate == 0), 0]).rotated(-axis_rad)
        real, imaginary = (each(turned) for each in self.cross_waves[plate])
        angle = axis_rad + (not is_ideal) * self.cross_rms * (real + 1j * imaginary) / np.sqrt(2)
        return np.array([np.cos(angle), np.sin(angle)])

    def _camera(self, count):
        y, x = (
            ((np.arange(size * count) + 0.5) / count - 0.5 - star) / SCALE * WAVELENGTH_M / BEAM_M
            for size, star in zip(SHAPE, STAR, strict=True)
        )
        return self.hcipy.FraunhoferPropagator(
            self.grid, self.hcipy.CartesianGrid(self.hcipy.SeparatedCoords([x, y]))
        )

    def plate(self, axis_rad):
        if axis_rad not in self.plates:
            turned = self.grid.rotated(-axis_rad)
            wedge = 2 * np.pi * WEDGE_PIXELS / SCALE * turned.x / BEAM_M
            self.plates = {axis_rad: np.exp(1j * (0.05 * self.second_screen(turned) + wedge))}
        return self.plates[axis_rad]

    def walk(self):
        """About 4e-9 an hour in the hole."""
        elapsed_s, self.walked_s = self.clock.now_s() - self.walked_s, self.clock.now_s()
        self.walked += 2e-5 * np.sqrt(elapsed_s) * self.noise.standard_normal(60)

    def image(self, surface_m, first_rad, axis_rad, points, is_ideal=False):
        """On the detector: along and across the analyzer, or x and y. A plate that is out has None."""
        hcipy, gains, has_polarizer = self.hcipy, self.gains.copy(), first_rad is not None
        gains[4 * 16 + 11] = 0
        self.mirror.actuators = surface_m[:16, :16].ravel() * gains
        beam = (
            self.beam
            * np.exp(1j * (self.drift_modes @ self.walked))
            * (self.first_screen if has_polarizer else 1)
        )
        entering = self.state(0, first_rad or 0.0, is_ideal or not has_polarizer)
        if self.second:
            # Light walks between the mirrors, so the polarizer's map must come before them.
            beam, entering = hcipy.Field(beam * entering, self.grid), 1
        wavefront = self.mirror(hcipy.Wavefront(beam, WAVELENGTH_M))
        if self.second:
            self.second.actuators = surface_m[:, :15:-1].ravel() * self.second_gains
            wavefront = self.to_second.backward(self.second(self.to_second(wavefront)))
        wavefront = self.to_relay(wavefront)
        wavefront.electric_field *= self.relay
        vector = np.asarray(self.to_relay.backward(wavefront).electric_field) * entering
        vector = hcipy.Field(vector + self.birefringence * vector[::-1], self.grid)
        wavefront = self.occulter(hcipy.Wavefront(vector, WAVELENGTH_M))
        wavefront.electric_field *= self.stop * (1 if axis_rad is None else self.plate(axis_rad)) / self.peak
        if axis_rad is not None:
            cos, sin = self.state(1, axis_rad, is_ideal)
            glass = hcipy.Field([[cos, sin], [-sin, cos]], self.grid)
            wavefront.electric_field = hcipy.field_dot(glass, wavefront.electric_field)
        return np.asarray(self.cameras[points](wavefront).electric_field)


class Device:
    def __init__(self, bench):
        self.bench = bench

    def describe(self):
        return "HCIPy"

    def make_safe(self):
        pass

    def close(self):
        pass


class Mirror(Device):
    surface_m = np.zeros((16, 16))

    def apply(self, surface_m):
        self.surface_m = surface_m


class Stage(Device):
    inserted, reported_deg, true_deg = False, 0.0, 0.0

    def set_inserted(self, inserted):
        self.inserted = inserted

    def is_inserted(self):
        return self.inserted

    def rotate(self, angle_deg):
        self.bench.optics.clock.sleep(abs(angle_deg - self.reported_deg) / 25)
        self.reported_deg, self.true_deg = (
            angle_deg,
            angle_deg + 0.04 * self.bench.optics.noise.standard_normal(),
        )

    def angle_deg(self):
        return self.reported_deg

    def home(self):
        self.rotate(0.0)


class Laser(Device):
    on, fraction = False, 0.0

    def set_emission(self, on):
        self.on = on

    def is_emitting(self):
        return self.on

    def set_power(self, fraction):
        self.fraction = fraction

    def power_fraction(self):
        return self.fraction

    def is_interlock_closed(self):
        return True

    def make_safe(self):
        self.on = False


class Monitor(Device):
    def read_power_w(self):
        bench = self.bench
        return 1e-3 * bench.laser.on * bench.laser.fraction * (0.5 if bench.polarizer.inserted else 1)


class Camera(Device):
    def expose(self, exposure_s, region):
        bench, optics = self.bench, self.bench.optics
        started_s, contrast = optics.clock.now_s(), np.zeros(SHAPE)
        optics.walk()
        if power_w := bench.monitor.read_power_w():
            axis_rad = bench.axis_rad(bench.analyzer.true_deg) if bench.analyzer.inserted else None
            first_rad = np.radians(bench.polarizer.true_deg) if bench.polarizer.inserted else None
            along, across = abs(optics.image(bench.surface_m, first_rad, axis_rad, 2)) ** 2
            light = along + across * (1 if axis_rad is None else LEAKAGE)
            contrast = light.reshape(SHAPE[0], 2, SHAPE[1], 2).mean(axis=(1, 3))
        optics.clock.sleep(exposure_s + 0.02)
        mean = (contrast[region.slices] * power_w * ELECTRONS_PER_JOULE + 20) * exposure_s
        electrons = optics.noise.poisson(np.minimum(mean, 1e6)) + 3 * optics.noise.standard_normal(mean.shape)
        return Frame(
            np.clip(np.rint(electrons + 400), 0, 65535).astype(np.uint16), exposure_s, region, started_s
        )


class Bench:
    def __init__(self, hcipy, seed, clock, cross_rms=0.0, has_second=False):
        self.optics = Optics(hcipy, seed, clock, cross_rms, has_second)
        self.second_mirror = Mirror(self)
        self.second_mirror.surface_m = np.zeros((18, 18))
        self.mirror, self.camera, self.laser, self.monitor = (
            Mirror(self),
            Camera(self),
            Laser(self),
            Monitor(self),
        )
        self.polarizer, self.analyzer = Stage(self), Stage(self)

    @property
    def surface_m(self):
        """Both mirrors', side by side."""
        return np.hstack([np.pad(self.mirror.surface_m, ((0, 2), (0, 0))), self.second_mirror.surface_m])

    @staticmethod
    def axis_rad(stage_deg):
        """Crossed at 90.3°, and turning from y towards x."""
        return np.radians(90 - (stage_deg - 90.3))

    def cross_field(self, surface_m, pixels):
        """The bench's own, with the wavefront as it was in the last frame."""
        field = self.optics.image(surface_m, 0.0, np.pi / 2, 1, is_ideal=True)[0]
        return field.reshape(SHAPE)[*pixels.T]
