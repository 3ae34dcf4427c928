"""The light as a few wavelengths, each with true optics of its own."""

import functools
from dataclasses import dataclass

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.bench.band import Band
from labctl.bench.devices import Region
from labctl.bench.settings import BenchSettings
from labctl.cores import side_by_side
from labctl.errors import DeviceError
from labctl_simulators.matrix_optics import MatrixOptics
from labctl_simulators.optics import PropagatedOptics, Scene, TrueOptics
from labctl_simulators.settings import SimulationSettings

#: Room for the wavelengths of a dozen bands.
_KEPT_OPTICS = 64


@dataclass(frozen=True)
class Colour:
    #: Its wavelength over the bench file's.
    ratio: float
    #: Its power, over that of the bench file's whole band with a flat spectrum.
    power: float


class Spectrum:
    def __init__(self, settings: BenchSettings, truth: SimulationSettings, seed: int, attempt: int) -> None:
        self._settings, self._truth, self._seed, self._attempt = settings, truth, seed, attempt
        self.centre: TrueOptics = (
            MatrixOptics(settings, truth, seed)
            if truth.model
            else PropagatedOptics(settings, truth, seed, attempt)
        )
        self._others: dict[float, PropagatedOptics] = {}
        #: Every frame and every reading of the monitor asks for them.
        self.colours = functools.lru_cache(1)(self._colours)

    def _colours(self, band: Band) -> list[Colour]:
        """Gauss's nodes. There are more as the band smears the farthest speckles over more λ/D."""
        own, optics = self._settings.band, self._settings.optics
        reach = optics.aperture.width_m / self._settings.mirror.pitch_m / 2
        count = 4 + 2 * round(reach * band.width_m / band.centre_m) if band.width_m else 1
        nodes, weights = _gauss(count)
        ratios = (band.centre_m + nodes * band.width_m / 2) / own.centre_m
        powers = weights / 2 * ratios**self._truth.spectrum.source_index
        powers *= band.width_m / own.width_m if own.width_m else 1.0
        return [Colour(*each) for each in zip(ratios.tolist(), powers.tolist(), strict=True)]

    def optics(self, ratio: float) -> TrueOptics:
        return self.centre if ratio == 1 else self._propagated(ratio)

    def sources(
        self, colours: list[Colour], scene: Scene, length_s: float, region: Region
    ) -> list[ComplexArray]:
        """Each colour's `TrueOptics.sources`."""
        if [colour.ratio for colour in colours] == [1]:
            return [self.centre.sources(scene, length_s, region)]
        pointing = self._propagated(1.0).pointing
        pattern = _jitter_pattern(colours) if len(colours) > 1 else None
        places = pointing.during(scene.time_s, length_s, pattern)
        optics = [self._propagated(colour.ratio) for colour in colours]

        def of_colour(index: int) -> ComplexArray:
            own = places if pattern is None else places[index % len(places), None]
            return optics[index].sources(scene, length_s, region, own)

        return side_by_side(of_colour, range(len(colours)))

    def _propagated(self, ratio: float) -> PropagatedOptics:
        if not isinstance(self.centre, PropagatedOptics):
            raise DeviceError("the matrices of simulation.model hold one wavelength; set the filter to that")
        if ratio == 1:
            return self.centre
        if ratio not in self._others:
            if len(self._others) >= _KEPT_OPTICS:
                del self._others[next(iter(self._others))]
            settings = self._settings.in_band(Band(ratio * self._settings.optics.wavelength_m, 0.0))
            self._others[ratio] = PropagatedOptics(
                settings, _truth_at(self._truth, ratio), self._seed, self._attempt, self.centre
            )
        return self._others[ratio]


@functools.cache
def _gauss(count: int) -> tuple[RealArray, RealArray]:
    return np.polynomial.legendre.leggauss(count)


def _jitter_pattern(colours: list[Colour]) -> RealArray:
    """A place for each colour, with a mean of zero, unit variance along each axis, and no trend with colour.

    The colours then stand for the jitter too, exactly to second order, at no further cost.
    """
    ratios, powers = np.array([(colour.ratio, colour.power) for colour in colours]).T
    roots = np.sqrt(powers / powers.sum())[:, None]
    polynomials = np.linalg.qr(roots * np.vander((ratios - ratios.mean()) / np.ptp(ratios), 4, True))[0]
    return np.asarray(polynomials[:, 2:] / roots)


def _truth_at(truth: SimulationSettings, ratio: float) -> SimulationSettings:
    """The same faults, in the radians and λ/D of another wavelength."""
    retardance = ratio**truth.spectrum.birefringence_index
    plate = {"cross_rms": retardance, "ghost_lambda_over_d": 1 / ratio}
    factors = {
        "aberrations": {
            "phase_rms_rad": 1 / ratio,
            "relay_rms_rad": 1 / ratio,
            "birefringence_rms": retardance,
        },
        "masks": {"occulter_offset_lambda_over_d": 1 / ratio},
        "polarizers": {"wavefront_rms_rad": 1 / ratio},
        "first_polarizer": plate | {"wedge_lambda_over_d": 1 / ratio},
        "analyzer": plate,
    }
    changes = {}
    for name, keys in factors.items():
        section = getattr(truth, name)
        changes[name] = section.model_copy(
            update={key: getattr(section, key) * factor for key, factor in keys.items()}
        )
    return truth.model_copy(update=changes)
