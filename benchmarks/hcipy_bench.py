"""The bench again, in HCIPy: a witness for the tests, and a baseline. Only the Jones pupils are labctl's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from labctl.arrays import ComplexArray, RealArray
from labctl.bench.devices import Region
from labctl.bench.file.optics_sections import OpeningSettings, PupilSettings
from labctl.bench.layout.design import design_of, train_of
from labctl.bench.layout.geometry import pupil_coordinates
from labctl.bench.settings import BenchSettings
from labctl.instrument.nominal import jones_pupils


class HcipyBench:
    """Images cover `region`, by default the whole detector.

    Unless the mask is an occulter or a vortex, `mask` must make its element from the pupil's grid.
    """

    def __init__(
        self,
        hcipy: Any,
        settings: BenchSettings,
        region: Region | None = None,
        occulter_sampling: int = 8,
        mask: Callable[[Any], Any] | None = None,
    ) -> None:
        self.hcipy, self.settings = hcipy, settings
        self.region = region or Region(0, 0, *settings.camera.shape)
        optics, line = settings.optics, pupil_coordinates(settings)
        self.grid = hcipy.make_pupil_grid(line.size, line.size * (line[1] - line[0]))
        beam_m = optics.aperture.width_m
        # Benches here have one optic that focuses before the mask, and one that collimates after it.
        first_m, second_m = (
            next(each.focal_length_m for each in part if each.focal_length_m) for part in train_of(optics)[:2]
        )
        self.aperture = hcipy.Apodizer(self._opening(optics.aperture, beam_m, self.grid))
        if design_of(optics).needs_smooth_aperture:
            self.aperture = hcipy.Apodizer(self._smooth_disc())
        resolution_m = first_m * optics.wavelength_m / beam_m
        self.occulter = mask(self.grid) if mask else self._mask(resolution_m, occulter_sampling)
        self.stop = hcipy.Apodizer(self._opening(optics.lyot_stop, beam_m * second_m / first_m, self.grid))
        self.before, self.after = (
            hcipy.JonesMatrixOpticalElement(hcipy.Field(jones.reshape(2, 2, -1), self.grid))
            for jones in jones_pupils(optics, line)
        )
        y, x = (
            (np.arange(part.start, part.stop) - star) / settings.camera.pixels_per_lambda_over_d
            for part, star in zip(self.region.slices, settings.camera.star, strict=True)
        )
        self.to_detector = hcipy.FraunhoferPropagator(
            self.grid, hcipy.CartesianGrid(hcipy.SeparatedCoords([x, y]))
        )
        self.basis = self._influence_functions(line)
        flat = self.mirror_field(np.zeros(settings.mirror.actuators_across**2))
        star = self.stop(self.after(self.before(self.aperture(self._along_x(flat)))))
        to_axis = hcipy.FraunhoferPropagator(self.grid, hcipy.make_uniform_grid([3, 3], [1, 1]))
        self.peak = complex(to_axis(star).electric_field[0, 4])

    def _mask(self, resolution_m: float, sampling: int) -> Any:
        hcipy, spot, mask = self.hcipy, self.settings.optics.occulter, self.settings.optics.focal_mask
        if mask is not None:
            return hcipy.VortexCoronagraph(self.grid, mask.charge)
        assert spot
        width = 2 * int(np.ceil((spot.width_m / 2 + spot.edge_m) / resolution_m))
        focal = hcipy.make_uniform_grid([width * sampling] * 2, [width] * 2)
        return hcipy.LyotCoronagraph(self.grid, 1 - self._opening(spot, resolution_m, focal))

    def _smooth_disc(self) -> Any:
        depth = (0.5 - np.hypot(self.grid.x, self.grid.y)) / self.grid.delta[0]
        edge = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5]).antiderivative()
        return self.hcipy.Field(edge(np.clip(depth, -1.5, 1.5)), self.grid)

    def _opening(self, opening: OpeningSettings | PupilSettings, unit_m: float, grid: Any) -> Any:
        half, edge, step = opening.width_m / unit_m / 2, opening.edge_m / unit_m, grid.delta[0]

        def profile(distance: RealArray) -> RealArray:
            if edge == 0:
                return np.asarray(np.interp(distance, [half - step / 2, half + step / 2], [1, 0]))
            return np.asarray((1 + np.cos(np.interp(distance, [half, half + edge], [0, np.pi]))) / 2)

        if opening.shape == "circle":
            return self.hcipy.Field(profile(np.hypot(grid.x, grid.y)), grid)
        return self.hcipy.Field(profile(np.abs(grid.x)) * profile(np.abs(grid.y)), grid)

    def _influence_functions(self, line: RealArray) -> RealArray:
        mirror = self.settings.mirror
        centres = np.arange(mirror.actuators_across) - (mirror.actuators_across - 1) / 2
        distances = line[:, None] * self.settings.optics.aperture.width_m / mirror.pitch_m - centres
        if mirror.influence == "b-spline":
            return np.asarray(
                np.nan_to_num(BSpline.basis_element([-2, -1, 0, 1, 2], extrapolate=False)(distances))
            )
        sigma = mirror.gaussian_sigma_pitches
        return np.asarray(np.exp(-(distances**2) / (2 * sigma**2)) / np.sqrt(2 * np.pi * sigma**2))

    def _along_x(self, pupil: ComplexArray) -> Any:
        return self.hcipy.Wavefront(self.hcipy.Field([pupil, self.grid.zeros()], self.grid))

    def _propagate(self, wavefront: Any) -> Any:
        return self.to_detector(self.stop(self.after(self.occulter(self.before(self.aperture(wavefront))))))

    def influence(self, actuator: int) -> RealArray:
        row, column = divmod(actuator, self.basis.shape[1])
        return np.outer(self.basis[:, row], self.basis[:, column]).ravel()

    def mirror_field(self, command_rad: RealArray) -> ComplexArray:
        command = command_rad.reshape(self.basis.shape[1], -1)
        if self.settings.mirror.surface == "phasor":
            return np.ravel(self.basis @ np.exp(1j * command) @ self.basis.T)
        return np.ravel(np.exp(1j * self.basis @ command @ self.basis.T))

    def fields(self, pupil: ComplexArray) -> ComplexArray:
        """[x or y, row, column], for x-polarized light."""
        image = self._propagate(self._along_x(pupil)).electric_field
        return np.array(image / self.peak).reshape(2, self.region.rows, self.region.columns)

    def scalar_field(self, pupil: ComplexArray) -> ComplexArray:
        """Without the Jones pupils, as a controller needs it."""
        wavefront = self.hcipy.Wavefront(self.hcipy.Field(pupil, self.grid))
        return np.array(self.to_detector(self.stop(self.occulter(self.aperture(wavefront)))).electric_field)

    def through_polarizers(
        self, pupil: ComplexArray, first_rad: float, second_rad: float, leakage: float
    ) -> RealArray:
        """The contrast of an unpolarized source, over the light that passes the first polarizer."""

        def leaky(wavefront: Any, angle_rad: float) -> Any:
            passed, blocked = (
                self.hcipy.LinearPolarizer(angle_rad + turn)(wavefront) for turn in (0, np.pi / 2)
            )
            passed.electric_field += np.sqrt(leakage) * blocked.electric_field
            return passed

        source = self.hcipy.Wavefront(self.hcipy.Field(pupil, self.grid), input_stokes_vector=[1, 0, 0, 0])
        image = leaky(self._propagate(leaky(source, first_rad)), second_rad).I
        return np.array(image / abs(self.peak) ** 2 / ((1 + leakage) / 2)).reshape(self.region.rows, -1)
