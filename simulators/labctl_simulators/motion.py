"""What moves while a simulated bench runs: the wavefront, the air and the pointing."""

import functools
from collections.abc import Callable

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl_simulators.randomness import RandomWalk, random_direction, random_screen
from labctl_simulators.settings import DriftTruth

#: The wandering wavefront holds up to this many half-cycles across the beam.
_WALK_MODES = 64
_SCALING_DRAWS = 48
#: Three points with a mean of zero and unit variance along each axis.
_RING = np.sqrt(2) * np.array([(np.sin(turn), np.cos(turn)) for turn in 2 * np.pi * np.arange(3) / 3])


class WanderingWavefront:
    """A random walk with a power-law spectrum. `in_hole` gives the field that a pupil field puts there."""

    def __init__(
        self,
        generator: np.random.Generator,
        samples: int,
        spectral_index: float,
        contrast_per_hour: float,
        in_hole: Callable[[ComplexArray], ComplexArray],
    ) -> None:
        half_cycles = np.arange(min(_WALK_MODES, samples))
        self._waves = np.cos(np.pi * np.outer(np.arange(samples) + 0.5, half_cycles) / samples)
        self._spectrum = (1 + (half_cycles[:, None] ** 2 + half_cycles**2) / 4) ** (-spectral_index / 4)
        # Piston shows in no image, and pointing has settings of its own.
        self._spectrum[0, :2] = self._spectrum[1, 0] = 0
        draws = self._screen(generator.standard_normal((_SCALING_DRAWS, *self._spectrum.shape)))
        self._spectrum *= np.sqrt(contrast_per_hour / 3600 / np.mean(np.abs(in_hole(draws + 0j)) ** 2))
        self._walk = RandomWalk(generator, self._spectrum.shape)
        #: Every wavelength of a frame asks for the same moment.
        self.phase_rad = functools.lru_cache(1)(self._phase_rad)

    def _screen(self, weights: RealArray) -> RealArray:
        return np.asarray(self._waves @ (weights * self._spectrum) @ self._waves.T)

    def _phase_rad(self, time_s: float) -> RealArray:
        return self._screen(self._walk.at(time_s))


class Air:
    """A wavefront error that forgets itself, as phases of the mirror's actuators."""

    def __init__(
        self, truth: DriftTruth, line: RealArray, spectral_index: float, noise: np.random.Generator
    ) -> None:
        """`line` holds the actuators' places along one side, in beam widths."""
        beam = (np.hypot(line[:, None], line) <= 0.5).astype(float)
        self._screen = functools.partial(random_screen, noise, line, beam, spectral_index)
        self._rms_rad, self._time_s, self._seen_s = truth.air_rms_rad, truth.air_time_s, 0.0
        self._slow_rad, self._halo_rad = self._draw(), self._draw()

    def _draw(self) -> RealArray:
        return np.ravel(self._rms_rad * self._screen())

    def during(self, time_s: float, length_s: float) -> list[RealArray]:
        """Phases whose mean image is that of an exposure with its middle at `time_s`."""
        kept = np.exp(-abs(time_s - self._seen_s) / self._time_s)
        self._slow_rad, self._seen_s = kept * self._slow_rad + np.sqrt(1 - kept**2) * self._draw(), time_s
        # What an exposure averages out interferes with nothing, and leaves a steady halo.
        slow = min(1.0, 2 * self._time_s / length_s)
        signs = (1, -1) if slow < 1 else (0,)
        return [np.sqrt(slow) * self._slow_rad + sign * np.sqrt(1 - slow) * self._halo_rad for sign in signs]


class Pointing:
    """The star's place, (y, x) in λ/D."""

    def __init__(self, truth: DriftTruth, seed: int, noise: np.random.Generator) -> None:
        self._truth, self._noise = truth, noise
        self._per_s = np.array(
            random_direction(seed, "pointing", truth.pointing_lambda_over_d_per_hour / 3600)
        )

    def steady(self, time_s: float) -> RealArray:
        return np.asarray(self._per_s * max(time_s, 0.0))

    def during(self, time_s: float, length_s: float, pattern: RealArray | None = None) -> RealArray:
        """K × 2: places whose mean image is that of an exposure with its middle at `time_s`.

        `pattern` has points with a mean of zero and unit variance. By default, there are three.
        """
        pattern = _RING if pattern is None else pattern
        jitter = self._truth.jitter_lambda_over_d
        if jitter == 0:
            return self.steady(time_s)[None]
        # The share of the jitter's variance that an exposure does not average out.
        slow = min(1.0, 2 * self._truth.jitter_time_s / length_s)
        centre = self.steady(time_s) + jitter * np.sqrt(slow) * self._noise.standard_normal(2)
        return np.asarray(centre + jitter * np.sqrt(1 - slow) * (pattern if slow < 1 else np.zeros((1, 2))))
