"""What cycles of stops say of the cross field, and of how the bench moved while they were taken.

A cycle visits each angle once, and gives equation 5 of docs/estimator.md. Drift shows as scatter between
cycles.
"""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, IntegerArray, RealArray
from labctl.sensing.fields import intensity
from labctl.sensing.regression.judgements import ENOUGH_CYCLES, ROUGH_RATIO
from labctl.sensing.regression.stops import Stops

_MAX_TERMS = 6
#: Fewer cycles than this cannot tell a steady change from scatter.
_CYCLES_FOR_TREND = 4
#: A random walk ends this much further from its mean, in variance, than its straight-line fit does.
_WALK_OVER_LINE = 10 / 9


@dataclass(frozen=True)
class Cycles:
    #: tan θ at the widest stop. Term n of the polynomial multiplies (tan θ / this)ⁿ.
    reach: float
    #: C × terms × M.
    terms: ComplexArray
    #: C × 2 × M: the mean square noise of each cycle's first two terms.
    noise: RealArray
    #: C: each cycle's share of the light.
    shares: RealArray
    #: The rms over the hole of each term from the square up, noise taken out.
    bends: RealArray
    #: The same for the square alone, but 0 unless it stands clear of the noise.
    seen_bend: float
    #: M: where every cycle has an answer.
    known: BooleanArray
    #: The mean square error of `cross` from the first even term that the angles cannot separate.
    unseen_variance: float
    #: The same from drift: the cycles' scatter, α's own walk, and the part that follows the dominant field.
    drift_variance: float
    #: (rows, columns) that the image had moved by the end, from its mean place.
    creep_pixels: RealArray

    @property
    def mean_terms(self) -> ComplexArray:
        return np.asarray(np.tensordot(self.shares, self.terms, 1))

    @property
    def cross(self) -> ComplexArray:
        return np.asarray(self.mean_terms[0])

    @property
    def dominant(self) -> ComplexArray:
        """C × M, at crossed."""
        return np.asarray(self.terms[:, 1] / self.reach)

    @property
    def dominant_noise(self) -> RealArray:
        """C: the mean square noise of `dominant`."""
        return np.asarray(self.noise[:, 1, self.known].mean(axis=1) / self.reach**2)

    @property
    def noise_variance(self) -> float:
        return float(self.shares**2 @ self.noise[:, 0, self.known].mean(axis=1))

    @property
    def cross_contrast(self) -> float:
        """The mean intensity of α, less that of its noise."""
        return max(float(intensity(self.cross[self.known]).mean()) - self.noise_variance, 0.0)

    def field_at(self, angle_rad: RealArray) -> ComplexArray:
        """g, [angles, M]."""
        return np.asarray(
            np.vander(np.tan(angle_rad) / self.reach, self.terms.shape[1], True) @ self.mean_terms
        )


def _cycle_numbers(stops: Stops) -> IntegerArray:
    """There are as many cycles as visits to the least visited angle."""
    _, angle, visits = np.unique(stops.commanded_rad, return_inverse=True, return_counts=True)
    earlier = np.array([np.sum(angle[:index] == angle[index]) for index in range(angle.size)])
    return np.asarray(earlier * visits.min() // visits[angle])


def fit_cycles(
    stops: Stops, *, pixels: IntegerArray | None = None, follows: float = 0.0, turning_per_rad: float = 0.0
) -> Cycles:
    """`follows` is the share of a change in the dominant intensity that reaches the cross field.

    `turning_per_rad` is the rms change of the dominant field with θ, for stops that cannot show it.
    """
    cycle, known = _cycle_numbers(stops), np.asarray(np.isfinite(stops.variance).all(axis=0))
    shares = np.bincount(cycle, stops.photons) / stops.photons.sum()
    reach = float(np.tan(np.abs(stops.commanded_rad).max()))
    count = min(np.unique(stops.commanded_rad).size, _MAX_TERMS)
    powers = np.vander(np.tan(stops.angle_rad) / reach, count + 2, True)
    field, variance = stops.field * known, np.where(known, stops.variance, 0.0)
    typical = _over_hole(variance, known) + 1e-300

    free = _weights(powers[:, :count], typical, cycle, shares, np.full(count - 2, np.inf))
    bends, seen = _bends(free @ field, free**2 @ variance, shares, known)
    weights = _weights(powers[:, :count], typical, cycle, shares, bends)
    terms, noise = weights @ field, weights**2 @ variance

    # Odd terms cancel between the two sides of crossed, so the first to matter is the next even one.
    unseen_power = count + count % 2
    unseen = _extrapolated(seen, unseen_power) if count > 2 else turning_per_rad * reach**2
    departures, creep = _departures(terms[:, 0], shares, known, pixels)
    scatter = _scatter(departures, noise[:, 0, known], shares)
    dominant_departures, _ = _departures(terms[:, 1], shares, known, None)
    wander = _scatter(dominant_departures, noise[:, 1, known], shares) / reach**2
    return Cycles(
        reach=reach,
        terms=terms,
        noise=noise[:, :2],
        shares=shares,
        bends=bends,
        seen_bend=float(seen[:1].sum()),
        known=known,
        unseen_variance=float(shares @ weights[:, 0] @ powers[:, unseen_power] * unseen) ** 2,
        # The hole at the end differs from its mean by about half of what one cycle does.
        drift_variance=float(scatter * (shares @ shares) + follows * wander / 2 + _trend(departures, shares)),
        creep_pixels=creep,
    )


def at_the_end(cross: ComplexArray, cycles: Cycles, pixels: IntegerArray | None) -> ComplexArray:
    """The mean field of the cycles, moved to where the image had crept by their end."""
    return cross if pixels is None else cross - cycles.creep_pixels @ _gradient(cross, pixels)


def _over_hole(values: RealArray, known: BooleanArray) -> RealArray:
    """The mean along the last axis, of values that are 0 where they are not known."""
    return np.asarray(values.sum(axis=-1) / max(known.sum(), 1))


def _weights(
    powers: RealArray, variance: RealArray, cycle: IntegerArray, shares: RealArray, bends: RealArray
) -> RealArray:
    """Cycles × terms × stops: least squares for each cycle's polynomial, with a prior on its bends."""
    weights = np.zeros((len(shares), *powers.T.shape))
    for number, share in enumerate(shares):
        chosen = cycle == number
        weighted = powers[chosen].T / variance[chosen]
        # Each cycle takes its share of the prior, so that their mean is held as one fit would be.
        prior = np.diag([0.0, 0.0, *(share / bends**2)])
        weights[number][:, chosen] = np.linalg.pinv(weighted @ powers[chosen] + prior, 1e-13) @ weighted
    return weights


def _bends(
    terms: ComplexArray, noise: RealArray, shares: RealArray, known: BooleanArray
) -> tuple[RealArray, RealArray]:
    """The rms of each term from the square up: as large as it may be, and what is clearly turning."""
    mean, root_count = np.tensordot(shares, terms, 1), np.sqrt(max(known.sum(), 1))
    floor = _over_hole(np.tensordot(shares**2, noise, 1)[2:], known)
    # A term too faint to see may still be as large as the error of looking for it.
    bends = np.sqrt(np.maximum(_over_hole(intensity(mean[2:]), known) - floor, 0) + floor / root_count)

    # Errors of the angles add a real multiple of the dominant field to each term, and jitter adds scatter.
    slope = mean[1] / (np.linalg.norm(mean[1]) + 1e-150)
    turned = mean[2:] - np.outer((mean[2:] @ slope.conj()).real, slope)
    if len(shares) >= ENOUGH_CYCLES:
        scatter = shares @ _over_hole(intensity(terms - mean)[:, 2:], known)
        floor = np.maximum(floor, scatter / (1 / (shares @ shares) - 1))
    excess = _over_hole(intensity(turned), known) - floor
    return bends + 1e-150, np.sqrt(np.where(excess > 5 * floor / root_count, excess, 0.0))


def _extrapolated(seen: RealArray, power: int) -> float:
    """The rms of a term beyond those `seen`, which start at the square, if they go on as they do."""
    ratio = min(1.0, seen[-1] / seen[-2]) if seen.size > 1 and seen[-2] else ROUGH_RATIO
    # Fine ripples turn fastest, so they rule the higher terms more than they do those seen.
    ratio = max(ratio, np.sqrt(ratio * ROUGH_RATIO))
    return float(seen[-1] * ratio ** (power - seen.size - 1))


def _times(shares: RealArray) -> RealArray:
    """Of each cycle's middle, on a scale from −½ at the start to ½ at the end."""
    return np.asarray(np.cumsum(shares) - shares / 2 - 0.5)


def _departures(
    values: ComplexArray, shares: RealArray, known: BooleanArray, pixels: IntegerArray | None
) -> tuple[ComplexArray, RealArray]:
    """Each cycle's known pixels less their mean and a steady creep of the image; and that creep."""
    mean, creep = shares @ values, np.zeros(2)
    departures = (values - mean)[:, known]
    if pixels is not None and len(shares) >= _CYCLES_FOR_TREND and known.any():
        slopes = _gradient(np.where(known, mean, np.nan), pixels)[:, known]
        moves = -(departures @ slopes.conj().T).real @ np.linalg.pinv((slopes @ slopes.conj().T).real)
        times = _times(shares)
        speed = (shares * times) @ moves / (shares @ times**2)
        doubt = (
            np.sum(shares @ (moves - np.outer(times, speed)) ** 2) / (shares @ times**2) / (len(shares) - 2)
        )
        speed *= max(0.0, 1 - 2 * doubt / (speed @ speed + 1e-300))
        departures = departures + np.outer(times, speed) @ slopes
        creep = speed / 2
    return departures, creep


def _scatter(departures: ComplexArray, noise: RealArray, shares: RealArray) -> float:
    """The variance of one cycle, beyond its noise."""
    if len(shares) < 2 or not departures.size:
        return 0.0
    seen = shares @ intensity(departures).mean(axis=1)
    expected = (shares * (1 - shares)) @ noise.mean(axis=1)
    return max(float(seen - expected), 0.0) / float(1 - shares @ shares)


def _trend(departures: ComplexArray, shares: RealArray) -> float:
    """The mean square of how far the field has walked from its mean by the end, which is what is reported."""
    if len(shares) < _CYCLES_FOR_TREND or not departures.size:
        return 0.0
    times = _times(shares)
    slope = (shares * times) @ departures / (shares @ times**2)
    left = shares @ intensity(departures - np.outer(times, slope)).mean(axis=1)
    by_chance = left / (len(shares) - 2) / (shares @ times**2)
    return _WALK_OVER_LINE * max(float(intensity(slope).mean() - by_chance), 0.0) / 4


def _gradient(field: ComplexArray, pixels: IntegerArray) -> ComplexArray:
    """2 × M: the slope along rows and columns, from whichever neighbours have a value."""
    places = pixels - pixels.min(axis=0) + 1
    image = np.full(places.max(axis=0) + 2, np.nan, complex)
    image[*places.T] = field
    slopes = []
    for step in np.eye(2, dtype=int):
        sides = np.array([image[*(places + step).T] - field, field - image[*(places - step).T]])
        slopes.append(np.nansum(sides, axis=0) / np.maximum(np.isfinite(sides).sum(axis=0), 1))
    return np.array(slopes)
