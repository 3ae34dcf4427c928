"""Seeded screens and drifts."""

import functools
import math
import zlib

import numpy as np

from labctl.arrays import RealArray


def stream(seed: int, name: str, attempt: int = 0) -> np.random.Generator:
    """Each effect has its own stream, so that switching one on leaves the others as they were."""
    return np.random.default_rng([seed, zlib.crc32(name.encode()), attempt])


def random_direction(
    seed: int, name: str, length: float, start: tuple[float, float] = (0.0, 0.0)
) -> tuple[float, float]:
    """(y, x), at that length from `start`."""
    direction_rad = stream(seed, name).uniform(0, 2 * np.pi)
    return start[0] + float(length * np.sin(direction_rad)), start[1] + float(length * np.cos(direction_rad))


def random_screen(
    generator: np.random.Generator, coordinates: RealArray, aperture: RealArray, spectral_index: float
) -> RealArray:
    """A power-law screen with unit rms over the aperture, and no piston or tilt."""
    count = coordinates.size
    # Drawn on twice the width, so that it does not repeat across the beam.
    frequencies = np.fft.fftfreq(2 * count, coordinates[1] - coordinates[0])
    spectrum = (1 + frequencies[:, None] ** 2 + frequencies[: count + 1] ** 2) ** (-spectral_index / 4)
    white = np.fft.rfft2(generator.standard_normal((2 * count, 2 * count)))
    screen = np.fft.irfft2(white * spectrum)[:count, :count]
    for mode in (np.ones((1, 1)), coordinates[:, None], coordinates[None, :]):
        screen = screen - mode * np.sum(aperture * mode * screen) / np.sum(aperture * mode**2)
    return np.asarray(screen / np.sqrt(np.average(screen**2, weights=aperture)))


class Drift:
    """A smooth random function of time with unit variance and a Lorentzian spectrum."""

    _TONES = 32

    def __init__(self, generator: np.random.Generator, correlation_time_s: float) -> None:
        self._rates_rad_per_s = generator.standard_cauchy(self._TONES) / correlation_time_s
        self._phases_rad = generator.uniform(0, 2 * np.pi, self._TONES)

    def mean(self, start_s: float, length_s: float) -> float:
        tones = np.cos(self._rates_rad_per_s * (start_s + length_s / 2) + self._phases_rad)
        if length_s:
            half_turns_rad = self._rates_rad_per_s * (length_s / 2)
            tones *= np.sin(half_turns_rad) / half_turns_rad
        return math.sqrt(2 / self._TONES) * float(tones.sum())


class RandomWalk:
    """Independent Brownian motions that start at 0 and gain a variance of 1 each second.

    The path is built by halving intervals, so its value at a time does not depend on what was asked before.
    """

    _SPAN_S = 2.0**22
    _HALVINGS = 26

    def __init__(self, generator: np.random.Generator, shape: tuple[int, ...]) -> None:
        self._key, self._shape = int(generator.integers(2**62)), shape
        self._draw = functools.lru_cache(2 * self._HALVINGS)(self._fresh_draw)

    def _fresh_draw(self, level: int, index: int) -> RealArray:
        return np.random.default_rng([self._key, level, index]).standard_normal(self._shape)

    def at(self, time_s: float) -> RealArray:
        share = min(max(time_s, 0.0) / self._SPAN_S, 1.0)
        value = share * np.sqrt(self._SPAN_S) * self._draw(0, 0)
        for level in range(self._HALVINGS):
            index, inside = divmod(share * 2**level, 1)
            tent = min(inside, 1 - inside) * np.sqrt(self._SPAN_S / 2**level)
            value += tent * self._draw(level + 1, int(index))
        return np.asarray(value)
