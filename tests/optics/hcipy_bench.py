"""The bench again, in HCIPy. Only the mirrors' Jones pupils are taken from labctl."""

import numpy as np
from scipy.interpolate import BSpline

from labctl.bench.nominal import _jones_pupils, pupil_coordinates


class HcipyBench:
    def __init__(self, hcipy, settings):
        self.hcipy, optics = hcipy, settings.optics
        line = pupil_coordinates(settings)
        self.grid = hcipy.make_pupil_grid(line.size, line.size * (line[1] - line[0]))
        beam_m, first_m = optics.aperture.width_m, optics.parabolas[0].focal_length_m
        before, after = (
            hcipy.JonesMatrixOpticalElement(hcipy.Field(jones.reshape(2, 2, -1), self.grid))
            for jones in _jones_pupils(optics, line)
        )
        aperture = self.opening(optics.aperture, beam_m, self.grid)
        stop = self.opening(
            optics.lyot_stop, beam_m * optics.parabolas[1].focal_length_m / first_m, self.grid
        )
        focal = hcipy.make_uniform_grid([96, 96], [12, 12])
        spot = self.opening(optics.occulter, first_m * optics.wavelength_m / beam_m, focal)
        self.before = [hcipy.Apodizer(aperture), before]
        self.occulter = hcipy.LyotCoronagraph(self.grid, 1 - spot)
        self.after = [after, hcipy.Apodizer(stop)]
        y, x = (
            (np.arange(count) - star) / settings.camera.pixels_per_lambda_over_d
            for count, star in zip(settings.camera.shape, settings.camera.star, strict=True)
        )
        self.to_detector = hcipy.FraunhoferPropagator(
            self.grid, hcipy.CartesianGrid(hcipy.SeparatedCoords([x, y]))
        )
        self.settings = settings
        star = self.propagate(
            hcipy.Wavefront(hcipy.Field([self.grid.ones(), self.grid.zeros()], self.grid)), False
        )
        self.peak = star.electric_field[0].reshape(settings.camera.shape)[settings.camera.star]

    def opening(self, opening, unit_m, grid):
        half, edge, step = opening.width_m / unit_m / 2, opening.edge_m / unit_m, grid.delta[0]

        def profile(distance):
            if edge == 0:
                return np.interp(distance, [half - step / 2, half + step / 2], [1, 0])
            return (1 + np.cos(np.interp(distance, [half, half + edge], [0, np.pi]))) / 2

        if opening.shape == "circle":
            return self.hcipy.Field(profile(np.hypot(grid.x, grid.y)), grid)
        return self.hcipy.Field(profile(np.abs(grid.x)) * profile(np.abs(grid.y)), grid)

    def mirror_field(self, command_rad):
        mirror = self.settings.mirror
        pitch = mirror.pitch_m / self.settings.optics.aperture.width_m
        centres = np.arange(mirror.actuators_across) - (mirror.actuators_across - 1) / 2
        distances = self.grid.separated_coords[0][:, None] / pitch - centres
        if mirror.influence == "b-spline":
            basis = np.nan_to_num(BSpline.basis_element([-2, -1, 0, 1, 2], extrapolate=False)(distances))
        else:
            sigma = mirror.gaussian_sigma_pitches
            basis = np.exp(-(distances**2) / (2 * sigma**2)) / np.sqrt(2 * np.pi * sigma**2)
        command = command_rad.reshape(centres.size, centres.size)
        if mirror.surface == "phasor":
            return (basis @ np.exp(1j * command) @ basis.T).ravel()
        return np.exp(1j * basis @ command @ basis.T).ravel()

    def propagate(self, wavefront, occulted=True):
        for element in (*self.before, *[self.occulter] * occulted, *self.after, self.to_detector):
            wavefront = element(wavefront)
        return wavefront

    def fields(self, command_rad):
        """[x or y, row, column], for x-polarized light."""
        pupil = self.hcipy.Field([self.mirror_field(command_rad), self.grid.zeros()], self.grid)
        image = self.propagate(self.hcipy.Wavefront(pupil)).electric_field
        return np.array(image).reshape(2, *self.settings.camera.shape) / self.peak

    def through_polarizers(self, command_rad, first_rad, second_rad, leakage):
        """The contrast of an unpolarized source, over the light that passes the first polarizer."""

        def leaky(wavefront, angle_rad):
            passed, blocked = (
                self.hcipy.LinearPolarizer(angle_rad + turn)(wavefront) for turn in (0, np.pi / 2)
            )
            passed.electric_field += np.sqrt(leakage) * blocked.electric_field
            return passed

        pupil = self.hcipy.Field(self.mirror_field(command_rad), self.grid)
        source = leaky(self.hcipy.Wavefront(pupil, input_stokes_vector=[1, 0, 0, 0]), first_rad)
        image = leaky(self.propagate(source), second_rad).I
        return np.array(image).reshape(self.settings.camera.shape) / abs(self.peak) ** 2 / ((1 + leakage) / 2)
