"""The fixed errors of a simulated beam: random screens, measured maps, and a relay out of the pupil."""

import math
from pathlib import Path

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.instrument.nominal import jones_pupil_from_file
from labctl.optics import jones
from labctl.optics.coronagraph import Coronagraph
from labctl.optics.propagation import centred_grid
from labctl_simulators.out_of_pupil import OutOfPupil
from labctl_simulators.randomness import random_screen, stream
from labctl_simulators.settings import AberrationSettings


class Aberrations:
    def __init__(
        self, settings: BenchSettings, truth: AberrationSettings, optics: Coronagraph, seed: int, ratio: float
    ) -> None:
        """`ratio` is the wavelength over that at which a phase map was measured."""
        self._truth, self._optics, self._seed = truth, optics, seed
        self.coordinates = optics.coordinates
        self._beam_m = settings.optics.aperture.width_m
        amplitude = 1 + self.screen("amplitude", truth.amplitude_rms)
        if truth.amplitude_map is not None:
            measured = 1 + self._measured(truth.amplitude_map)
            amplitude = amplitude * measured / np.average(measured, weights=optics.aperture)
        phase_rad = self.screen("phase", truth.phase_rms_rad)
        if truth.phase_map is not None:
            phase_rad = phase_rad + self._measured(truth.phase_map) / ratio
        #: The field that meets the mirror, inside the aperture.
        self.beam: ComplexArray = amplitude * np.exp(1j * phase_rad)
        #: What multiplies the beam in the Lyot plane.
        self.lyot = np.exp(1j * self._measured(truth.lyot_phase_map) / ratio) if truth.lyot_phase_map else 1.0
        if truth.relay_rms_rad:
            line, wavelength_m = self.coordinates, settings.optics.wavelength_m
            self._relay = OutOfPupil(line, self._beam_m, wavelength_m, truth.relay_distance_m)
            relay_rad = self.screen("relay", truth.relay_rms_rad, self._relay.line.size / line.size)
            self._relay_screen = np.exp(1j * relay_rad)

    def screen(self, name: str, rms: float, width: float = 1.0) -> RealArray:
        """With that rms over the aperture, on a grid that is `width` times as wide as the pupil's."""
        if rms == 0:
            return np.zeros((1, 1))
        wide = self._wide_line(width)
        aperture = np.pad(self._optics.aperture, (wide.size - self.coordinates.size) // 2)
        return rms * random_screen(stream(self._seed, name), wide, aperture, self._truth.spectral_index)

    def complex_screen(self, name: str, rms: float, width: float = 1.0) -> ComplexArray:
        real, imaginary = (self.screen(f"{name} {part}", rms, width) for part in ("real", "imaginary"))
        return (real + 1j * imaginary) * math.sqrt(0.5)

    def birefringence(self) -> ComplexArray:
        """A Jones screen, [out, in, y, x]."""
        truth = self._truth
        yx = xy = self.complex_screen("birefringence", truth.birefringence_rms)
        diagonal = np.zeros_like(yx)
        if truth.independent_birefringence:
            xy = self.complex_screen("birefringence xy", truth.birefringence_rms)
            diagonal = self.complex_screen("birefringence diagonal", truth.birefringence_rms)
        screen = np.array([[1 + diagonal, xy], [yx, 1 - diagonal]])
        if truth.jones_map is None:
            return screen
        return jones.multiply(jones_pupil_from_file(truth.jones_map, self._optics.coordinates), screen)

    def through_relay(self, pupil: ComplexArray) -> ComplexArray:
        return self._relay.passed(pupil, self._relay_screen) if self._truth.relay_rms_rad else pupil

    def measured_screen(self, path: Path, width: float) -> ComplexArray:
        """A complex map, on a grid that is `width` times as wide as the pupil's."""
        from labctl.files.array_file import ArrayFile, require_complex

        array = ArrayFile(path, fits_axes_if_complex=[2]).find("map")
        require_complex(array)
        if len(array.shape) != 2:
            raise InputError(f"{array.label}: must be one complex image.")
        return self._on_grid(array.read(), self._wide_line(width), path)

    def _measured(self, path: Path) -> RealArray:
        from labctl.instrument.maps import read_map

        return self._on_grid(read_map(path, allows_gaps=True), self.coordinates, path)

    def _wide_line(self, width: float) -> RealArray:
        line, margin = self.coordinates, round((width - 1) * self.coordinates.size / 2)
        return centred_grid(line.size + 2 * margin, line[1] - line[0]) if margin else line

    def _on_grid(self, values: ComplexArray, line: RealArray, path: Path) -> ComplexArray:
        """Detail finer than the grid is averaged away, and NaN counts as 0."""
        from scipy.ndimage import gaussian_filter, map_coordinates

        values = np.nan_to_num(values)
        samples_per_beam = min(values.shape)
        if self._truth.map_sample_m is not None:
            samples_per_beam = self._beam_m / self._truth.map_sample_m
        if min(values.shape) < 0.99 * samples_per_beam:
            raise InputError(
                f"{path}: it spans only {min(values.shape) / samples_per_beam:.0%} of the aperture. Check "
                "simulation.aberrations.map_sample_m."
            )
        values = gaussian_filter(values, (line[1] - line[0]) * samples_per_beam / np.sqrt(12))
        places = [(count - 1) / 2 + line * samples_per_beam for count in values.shape]
        return np.asarray(
            map_coordinates(values, np.meshgrid(*places, indexing="ij"), order=1, mode="nearest")
        )
