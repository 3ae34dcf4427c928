"""A small Lyot coronagraph in HCIPy, whose Jones optics make the counts. None of it uses labctl."""

from functools import cache

import hcipy
import numpy as np

ACROSS = 12
SHAPE = (30, 36)
WAVELENGTH_M = 1e-6
EXTINCTION = 2.5e-6
PIXELS = np.argwhere(np.ones((6, 10))) + np.array([12, 22])


class Witness:
    """Each actuator is a flat segment, so that the matrices are exact."""

    def __init__(self):
        self.grid = hcipy.make_pupil_grid(3 * ACROSS)
        focal_grid = hcipy.CartesianGrid(hcipy.RegularCoords([0.4, 0.4], SHAPE[::-1], [-7.2, -6.0]))
        self.to_camera = hcipy.FraunhoferPropagator(self.grid, focal_grid)
        spot_grid = hcipy.make_focal_grid(4, 3)
        spot = 1 - hcipy.make_circular_aperture(3)(spot_grid)
        self.coronagraph = hcipy.LyotCoronagraph(
            self.grid, spot, hcipy.make_circular_aperture(0.85)(self.grid)
        )
        generator = np.random.default_rng(5)
        count = ACROSS**2
        self.screen = self._on_pupil(
            1e-4 * (generator.normal(size=count) + 1j * generator.normal(size=count))
        )
        self.peak = np.abs(self.to_camera(hcipy.Wavefront(self.grid.ones())).electric_field).max()
        columns = np.array([self._fields(unit) for unit in np.eye(count)])
        self.dominant_matrix, self.cross_matrix = columns[:, 0].T, columns[:, 1].T
        self.hole_rad = self._dig()
        self.dominant, self.cross = self._fields(np.exp(1j * self.hole_rad))

    def _on_pupil(self, values):
        return hcipy.Field(np.kron(values.reshape(ACROSS, ACROSS), np.ones((3, 3))).ravel(), self.grid)

    def _image(self, phasors):
        beam = self._on_pupil(phasors)
        wavefront = hcipy.Wavefront(hcipy.Field(np.array([beam, beam * self.screen]) / self.peak, self.grid))
        return self.to_camera(self.coronagraph(wavefront))

    def _fields(self, phasors):
        return np.asarray(self._image(phasors).electric_field).reshape(2, *SHAPE)[:, *PIXELS.T]

    def _dig(self):
        command = np.zeros(ACROSS**2)
        for _ in range(30):
            command += self.command_for(-self.dominant_matrix @ np.exp(1j * command), command, 1e-3)
        return command

    def command_for(self, field, around, cutoff):
        jacobian = self.dominant_matrix * 1j * np.exp(1j * around)
        inverse = np.linalg.pinv(np.vstack([jacobian.real, jacobian.imag]), cutoff)
        return inverse @ np.concatenate([field.real, field.imag])

    def probes_rad(self, count, contrast):
        """Each lights the hole about evenly, in a phase of its own."""
        phases = np.pi * np.arange(count) / count
        return [
            self.command_for(
                np.full(len(PIXELS), np.sqrt(contrast) * np.exp(1j * phase)), self.hole_rad, 1e-2
            )
            for phase in phases
        ]

    def large_probes_rad(self, count):
        """Each stirs the cross field while, to first order, leaving the dominant one dark."""
        jacobian = self.dominant_matrix * 1j * np.exp(1j * self.hole_rad)
        commands = np.random.default_rng(6).normal(0, 0.4, (count, ACROSS**2))
        return [each - self.command_for(jacobian @ each, self.hole_rad, 1e-2) for each in commands]

    def intensity(self, command_rad, analyzer_from_x_deg):
        """[y, x] in contrast. What the two polarizers leak is added as incoherent light."""
        image = self._image(np.exp(1j * command_rad))
        passed = hcipy.LinearPolarizer(np.radians(analyzer_from_x_deg))(image).electric_field
        leaked = 2 * EXTINCTION * np.abs(image.electric_field[0]) ** 2
        return np.asarray(np.sum(np.abs(passed) ** 2, axis=0) + leaked).reshape(SHAPE)

    def probe_fields(self, probe_rad):
        return self._fields(np.exp(1j * (self.hole_rad + probe_rad))) - [self.dominant, self.cross]


@cache
def witness():
    return Witness()


def crossed_plan(probes):
    """(probe, θ in degrees) for each exposure."""
    return [(probe, 0.0) for probe in (np.zeros(ACROSS**2), *witness().large_probes_rad(probes))]


def offset_plan(probes):
    return [
        (sign * probe, angle)
        for angle in (6.0, -6.0)
        for probe in witness().probes_rad(probes, 1e-7)
        for sign in (1, -1)
    ]


def measurement_arrays(plan, seed=0, **light):
    """The arrays of a measurement file."""
    return with_noise(mean_arrays(plan, **light), seed)


def with_noise(arrays, seed):
    generator, mean = np.random.default_rng(seed), arrays["counts"]
    return arrays | {
        "counts": generator.poisson(mean) + generator.normal(0, arrays["read_noise"], mean.shape)
    }


def mean_arrays(plan, photons=1e14, background=2.0, read_noise=0.0):
    optics = witness()
    contrast = np.array(
        [optics.intensity(optics.hole_rad + probe, 90 - angle)[*PIXELS.T] for probe, angle in plan]
    )
    fields = np.array([optics.probe_fields(probe) for probe, _ in plan])
    return {
        "counts": photons * contrast + background,
        "photons": np.full(len(plan), photons),
        "dominant": optics.dominant,
        "probe_dominant": fields[:, 0],
        "probe_cross": fields[:, 1],
        "leakage": 2 * EXTINCTION,
        "analyzer_angle_deg": np.array([angle for _, angle in plan]),
        "background": background,
        "read_noise": read_noise,
        "pixels": PIXELS,
    }
