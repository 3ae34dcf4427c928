"""A ghost: a faint, displaced copy of the field, from a reflection behind the Lyot stop.

It multiplies the Lyot plane by 1 + c · exp(2πj k·x), which is a ripple in phase and in amplitude alike. The
fitted optics have no amplitude there, so that half is left in their residuals, and gives c and ±k. The phase
tells on which side the ghost lies, as far as the wavefront's own ripples allow.
"""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.propagation import fourier_matrix, tilt, transform
from labctl.sensing.fields import intensity

#: The noise is judged in rings this wide. Inside the first, a ripple is only a change in the beam's shape.
_RING_LAMBDA_OVER_D = 4.0
_LOBE_LAMBDA_OVER_D = 1.7
#: Over the noise's mean power, which passes this in about one of a million places.
_STANDS_OUT = 14.0
#: A fainter one cannot be told from the diffraction of a stop's straight edges.
_FAINTEST = 5e-6
#: The relative error beyond the ripple's noise: one pose gives the field that is copied only so well.
_COPIED_ERROR = 0.2


@dataclass(frozen=True)
class GhostField:
    """What it adds to the cross field in M pixels; 0 if none was seen."""

    mean: ComplexArray | float
    variance: RealArray | float


@dataclass(frozen=True)
class Ghost:
    #: c, and k as (y, x) in λ/D.
    amplitude: complex
    place: tuple[float, float]
    #: That it lies there, and not opposite with the conjugate amplitude.
    probability: float
    #: The relative rms error of its ripple.
    error: float

    def screens(self, coordinates: RealArray) -> ComplexArray:
        """[side, y, x]."""
        ripple = self.amplitude * tilt(self.place, coordinates)
        return np.array([ripple, ripple.conj()])

    def expected(self, fields: ComplexArray) -> GhostField:
        """From what each of `screens` gives."""
        odds = np.array([self.probability, 1 - self.probability])
        power = odds @ intensity(fields)
        doubt = (self.error**2 + _COPIED_ERROR**2) * (power + power.mean()) / 2
        return GhostField(odds @ fields, odds.prod() * intensity(fields[0] - fields[1]) + doubt)


def copies_in(seen: RealArray, modelled: RealArray, fields: ComplexArray, reach: int) -> ComplexArray:
    """For each offset up to `reach` pixels either way, the c of the copy that best explains the misfit.

    The [K, y, x] images are 0 in both where a pixel is unusable. `fields` are the model's.
    """
    from scipy.signal import fftconvolve

    def correlated(first: ComplexArray, second: ComplexArray) -> ComplexArray:
        """Σ first(x) · second(x − offset)."""
        whole = np.pad(sum(map(fftconvolve, first, second[:, ::-1, ::-1])), reach)
        return np.asarray(whole[*(slice(count - 1, count + 2 * reach) for count in first.shape[1:])])

    is_used, light = modelled > 0, intensity(fields)
    seen, modelled = (
        each * np.sum(light * is_used, (1, 2), keepdims=True) / np.sum(each, (1, 2), keepdims=True)
        for each in (seen, modelled)
    )
    weights = is_used / (light + np.median(light))
    copies = correlated(weights * (seen - modelled) * fields, fields.conj())
    # A band and the pixels blur the ghost's fringes as they do the speckles.
    ordinary = is_used & (light < 4 * np.median(light))
    sharpness = np.polyfit(light[ordinary], modelled[ordinary], 1)[0]
    return np.asarray(copies / (sharpness * correlated(weights * light, light).clip(1e-30)))


def copies_of(
    phase_rad: RealArray, lit: RealArray, coordinates: RealArray, places: RealArray
) -> ComplexArray:
    """Likewise for a known phase in the Lyot plane, at these offsets in λ/D."""
    waves = fourier_matrix(places, coordinates)
    return transform(waves, 1j * phase_rad * lit / lit.sum(), waves)


def find_ghost(copies: ComplexArray, reference: ComplexArray, places: RealArray) -> Ghost | None:
    """`reference` has the bench's own ripples of amplitude, and the ghost elsewhere."""
    from scipy.ndimage import maximum_filter, median

    opposite = copies[::-1, ::-1].conj()
    own, phase = copies + opposite, copies - opposite
    reference = reference + reference[::-1, ::-1].conj()
    rings = np.rint(np.hypot(places, places[:, None]) / _RING_LAMBDA_OVER_D).astype(int)
    power = intensity(change := own - reference)
    noise, rough = (
        np.asarray(median(each, rings, np.arange(rings.max() + 1)))[rings] / np.log(2)
        for each in (power, intensity(phase))
    )
    # A side lobe has a brighter one beside it.
    around = maximum_filter(
        power, np.count_nonzero(abs(places) < _LOBE_LAMBDA_OVER_D), mode="constant", cval=np.inf
    )
    is_peak = (power == around) & (abs(own) > abs(reference))
    # A straight edge spreads any smooth change along a whole row or column.
    lines = np.maximum(np.median(power, axis=0), np.median(power, axis=1, keepdims=True))
    least = np.maximum(_STANDS_OUT * np.maximum(noise, lines), _FAINTEST)
    found = power * is_peak * (rings > 0) * (power > least)
    if not found.any():
        return None
    # Fixed polarizers leave the ghost's other place in the model too, but only the true one has its phase.
    evidence = 2 * (phase * change.conj()).real / rough
    likeliest = np.where(found > found.max() / 3, abs(evidence) - power / rough, -np.inf).argmax()
    row, column = divmod(int(likeliest), places.size)
    low, middle, high = np.array([power[row - 1 : row + 2, column], power[row, column - 1 : column + 2]]).T
    between = np.clip((high - low) / (2 * (2 * middle - low - high)), -0.5, 0.5)
    y, x = (places[[row, column]] + between * (places[1] - places[0])).tolist()
    # Its place is fitted too, which doubles the variance.
    error = float(np.sqrt(2 * noise[row, column] / power[row, column]))
    return Ghost(complex(change[row, column]), (y, x), float(1 + np.tanh(evidence[row, column])) / 2, error)
