"""The field behind the analyzer at each of its stops: equations 2 to 4 of docs/estimator.md.

At a stop θ from crossed the camera sees g = α + tan θ · fx, against the reference wave py + tan θ · px.
"""

from dataclasses import dataclass, fields

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, IntegerArray, RealArray
from labctl.cores import side_by_side
from labctl.sensing.fields import intensity
from labctl.sensing.regression.measurement import Measurement

#: An analyzer nearer than this to crossed lets through no reference wave.
LEAST_OFFSET_DEG = 0.1
_SAME_PROBE_CORRELATION = 0.98
_LEAST_PROBE = 1e-4
#: Pairs that are more alike than this leave a pixel unknown: its huge error would spoil the stop's angle.
_LEAST_SPREAD = 1e-3


@dataclass(frozen=True)
class Stops:
    """S stops, in the order taken."""

    #: The measurement's `analyzer_stop`.
    labels: IntegerArray
    commanded_rad: RealArray
    #: As the probes' brightness shows it.
    angle_rad: RealArray
    photons: RealArray
    #: S × M: g, and the mean square of its noise, which is infinite where the counts say nothing.
    field: ComplexArray
    variance: RealArray

    def joined(self, later: "Stops") -> "Stops":
        return Stops(
            *(np.concatenate([getattr(each, part.name) for each in (self, later)]) for part in fields(self))
        )


@dataclass(frozen=True)
class Extinction:
    """What the crossed pair lets through of the dominant field."""

    #: Of its intensity, in the other polarization.
    leakage: float
    #: Of its field, a quarter wave out of phase, where no angle can cancel it.
    ellipticity: float = 0.0


def is_open(angle_rad: RealArray) -> BooleanArray:
    """Whether the analyzer is so far from crossed that an exposure shows the dominant field alone."""
    return np.asarray(np.abs(np.sin(angle_rad)) > 0.5)


def probe_numbers(measurement: Measurement) -> IntegerArray:
    """`probe_index`, or failing that, one found by comparing the exposures' probe fields."""
    if measurement.probe_index is not None:
        return measurement.probe_index
    fields = np.hstack([measurement.probe_dominant, measurement.probe_cross])
    norms = np.linalg.norm(fields, axis=1)
    alike = np.abs((fields @ fields.conj().T).real) >= _SAME_PROBE_CORRELATION * np.outer(norms, norms)
    # An unprobed exposure's field is a difference of equal numbers, which need not come out as zero.
    is_probed = norms > _LEAST_PROBE * norms.max()
    return np.where(is_probed, (alike & is_probed).argmax(axis=1), -1)


class Pairs:
    """A measurement's exposures as contrasts, sorted into stops and probes."""

    def __init__(self, measurement: Measurement) -> None:
        self.measurement, shape = measurement, measurement.counts.shape
        self.angle_rad = np.radians(np.broadcast_to(measurement.analyzer_angle_deg, shape[:1]))
        self.stop = (
            np.cumsum(np.diff(self.angle_rad, prepend=0) != 0)
            if measurement.analyzer_stop is None
            else measurement.analyzer_stop
        )
        self.probe = probe_numbers(measurement)
        _, first, index = np.unique(self.probe, return_index=True, return_inverse=True)
        overlap = np.sum(measurement.probe_dominant * measurement.probe_dominant[first[index]].conj(), axis=1)
        self.sign = np.where((overlap.real < 0) & (self.probe >= 0), -1, 1)
        self.usable: BooleanArray = np.isfinite(measurement.counts)
        if measurement.saturated is not None:
            self.usable &= ~measurement.saturated
        photons = measurement.photons[:, None]
        counts = np.where(self.usable, measurement.counts, 0.0)
        self.contrast = (counts - measurement.background) / photons
        self.variance = (np.maximum(counts, 1) + np.square(measurement.read_noise)) / photons**2
        labels, first = np.unique(self.stop, return_index=True)
        paired = [label for label in labels[np.argsort(first)] if len(self.pairs_at(label)) >= 2]
        angles_rad = np.array([self.angle_rad[self.stop == label][0] for label in paired])
        is_crossed = np.abs(angles_rad) < np.radians(LEAST_OFFSET_DEG)
        #: The stops that have two pairs or more: a little open, and crossed.
        self.offset_stops = np.array(paired, int)[~is_crossed & ~is_open(angles_rad)]
        self.crossed_stops = np.array(paired, int)[is_crossed]

    def pairs_at(self, label: int) -> list[BooleanArray]:
        """For each probe taken with both signs at this stop, which exposures have it."""
        here = self.stop == label
        members = [
            here & (self.probe == number) for number in np.unique(self.probe[here & (self.probe >= 0)])
        ]
        return [chosen for chosen in members if np.ptp(self.sign[chosen])]

    def swings(self, label: int) -> tuple[RealArray, RealArray]:
        """Pairs × P, which takes the mean with each probe less that with its opposite.

        Also Pairs × M: 1 / variance of those swings of contrast; 0 where a count is unusable.
        """
        members = np.array(self.pairs_at(label))
        plus, minus = (members * (self.sign == sign) for sign in (1, -1))
        weights = members.sum(axis=1, keepdims=True) ** 2 / (4 * members @ self.variance)
        return (
            plus / plus.sum(axis=1, keepdims=True) - minus / minus.sum(axis=1, keepdims=True),
            weights * ~(members @ ~self.usable),
        )


def find_stops(pairs: Pairs, extinction: Extinction) -> Stops:
    rows = side_by_side(lambda label: _one_stop(_alone(pairs, label), label, extinction), pairs.offset_stops)
    return Stops(pairs.offset_stops, *(np.array(column) for column in zip(*rows, strict=True)))


def _alone(pairs: Pairs, label: int) -> Pairs:
    """The probed exposures of one stop."""
    chosen, given = np.any(pairs.pairs_at(label), axis=0), pairs.measurement
    shape = given.counts.shape
    return Pairs(
        Measurement(
            counts=given.counts[chosen],
            photons=given.photons[chosen],
            dominant=given.dominant,
            probe_dominant=given.probe_dominant[chosen],
            probe_cross=given.probe_cross[chosen],
            leakage=given.leakage,
            analyzer_angle_deg=np.degrees(pairs.angle_rad[chosen]),
            background=np.broadcast_to(given.background, shape)[chosen],
            read_noise=np.broadcast_to(given.read_noise, shape)[chosen],
            saturated=~pairs.usable[chosen],
            probe_index=pairs.probe[chosen],
            analyzer_stop=pairs.stop[chosen],
        )
    )


def _mean(values: RealArray, usable: BooleanArray) -> float:
    return float(np.sum(values * usable) / max(usable.sum(), 1))


def _one_stop(
    stop: Pairs, label: int, extinction: Extinction
) -> tuple[float, float, float, ComplexArray, RealArray]:
    px = stop.measurement.probe_dominant
    py = stop.measurement.probe_cross + 1j * extinction.ellipticity * px
    light = stop.contrast - extinction.leakage * intensity(px)
    commanded_rad = angle_rad = float(stop.angle_rad[0])
    (swing, weights), field = stop.swings(label), np.zeros(px.shape[1], complex)
    # Whatever is summed over the exposures is a polynomial in tan θ, so it is summed once.
    lights = np.array([light, intensity(py), 2 * (py * px.conj()).real, intensity(px)])
    seen, own, mixed, strength = (_mean(each, stop.usable) for each in lights)
    swung, swung_px, swung_py = swing @ lights, swing @ px, swing @ py
    present, mean_py = np.array([stop.usable, stop.usable * py]).sum(axis=1) / max(stop.usable.sum(), 1)
    # The angle needs the field's own light taken off, and the field needs the angle.
    for _ in range(3):
        at_crossed = own + (present @ intensity(field) + 2 * mean_py @ field.conj()).real
        root = np.sqrt(max(mixed**2 + 4 * strength * (seen / np.cos(angle_rad) ** 2 - at_crossed), 0))
        slope = (np.sign(commanded_rad) * root - mixed) / (2 * strength)
        angle_rad = float(np.arctan(slope))
        passed = np.cos(angle_rad) ** 2
        signal = swung[0] - passed * (swung[1] + slope * swung[2] + slope**2 * swung[3])
        rows = 2 * passed * (swung_py + slope * swung_px)
        # The 2 × 2 normal equations, in complex form.
        total, skew = np.sum(weights * intensity(rows), axis=0), np.sum(weights * rows**2, axis=0)
        pull, determinant = np.sum(weights * signal * rows, axis=0), total**2 - intensity(skew)
        is_known = determinant > _LEAST_SPREAD * total**2
        determinant = np.where(is_known, determinant, np.inf)
        field = 2 * (total * pull - skew * pull.conj()) / determinant
    variance = np.where(is_known, 4 * total / determinant, np.inf)
    return commanded_rad, angle_rad, float(stop.measurement.photons.sum()), field, variance


def find_extinction(pairs: Pairs, cross: ComplexArray) -> Extinction:
    """From the stops at crossed, where the known cross field is the reference wave for what leaks."""
    found = []
    for label in pairs.crossed_stops:
        stop = _alone(pairs, label)
        px, py = stop.measurement.probe_dominant, stop.measurement.probe_cross
        swing, weights = stop.swings(label)
        root = np.sqrt(weights)
        rows = (2 * cross.conj() * (swing @ px) * root).ravel()
        signal = (swing @ (stop.contrast - intensity(cross + py)) * root).ravel()
        design = np.stack([rows.real, -rows.imag], axis=1)
        # The prior, a few milliradians, decides when there is no cross field to show it.
        turn, ellipticity = np.linalg.solve(design.T @ design + np.eye(2) / 3e-3**2, design.T @ signal)
        leaked = stop.contrast - intensity(cross + py + complex(turn, ellipticity) * px)
        found.append((_mean(leaked, stop.usable) / _mean(intensity(px), stop.usable), ellipticity))
    if not found:
        return Extinction(pairs.measurement.leakage)
    leakage, ellipticity = np.mean(found, axis=0).tolist()
    return Extinction(max(leakage, pairs.measurement.leakage / 10), ellipticity)
