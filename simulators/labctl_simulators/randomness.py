"""Seeded screens and drifts."""

import zlib

import numpy as np

from labctl.arrays import RealArray


def stream(seed: int, name: str, attempt: int = 0) -> np.random.Generator:
    """Each effect has its own stream, so that switching one on leaves the others as they were."""
    return np.random.default_rng([seed, zlib.crc32(name.encode()), attempt])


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
        averaging = np.sinc(self._rates_rad_per_s * length_s / (2 * np.pi))
        return float(np.sqrt(2 / self._TONES) * tones @ averaging)
