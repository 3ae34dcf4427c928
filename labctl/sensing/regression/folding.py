"""Many cycles of exposures as one, so that the likelihood's work does not grow with the length of a run."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import BooleanArray, RealArray
from labctl.sensing.fields import intensity
from labctl.sensing.regression.cycles import Cycles, fit_cycles
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.stops import Extinction, Pairs, Stops, find_extinction, find_stops


@dataclass(frozen=True)
class Linear:
    """The linear solution of a measurement."""

    stops: Stops
    cycles: Cycles
    extinction: Extinction


def is_cycled(pairs: Pairs) -> bool:
    """Whether there are more than two stops with pairs, on both sides of crossed."""
    angles_rad = np.array([pairs.angle_rad[pairs.stop == label][0] for label in pairs.offset_stops])
    if angles_rad.size < 3 or angles_rad.min() * angles_rad.max() > 0:
        return False
    # A single cycle of two angles that was resumed half way has a stop in two parts.
    probes = {
        tuple(np.unique(pairs.probe[np.any(pairs.pairs_at(label), axis=0)])) for label in pairs.offset_stops
    }
    return len(probes) == 1


def cross_share(measurement: Measurement) -> float:
    """The share of a speckle's intensity that the optics turn into the cross field."""
    # The probes sit nearer to the middle of the pupil than most of its light does.
    return float(2 * intensity(measurement.probe_cross).sum() / intensity(measurement.probe_dominant).sum())


def solve_linear(pairs: Pairs, extinction: Extinction | None = None) -> Linear:
    """Without `extinction`, it comes from stops at crossed, or else from the measurement's `leakage`."""
    given = pairs.measurement

    def solved(extinction: Extinction) -> Linear:
        stops = find_stops(pairs, extinction)
        cycles = fit_cycles(
            stops,
            pixels=given.pixels,
            follows=cross_share(given),
            turning_per_rad=np.degrees(given.turning_per_deg),
        )
        return Linear(stops, cycles, extinction)

    linear = solved(extinction or Extinction(given.leakage))
    if extinction is None and pairs.crossed_stops.size:
        linear = solved(find_extinction(pairs, linear.cycles.cross))
    return linear


def halves_of_the_probes(pairs: Pairs) -> list[Cycles]:
    """The linear solutions from two halves of four pairs or more, each with phases that are far apart."""
    given = pairs.measurement
    place = np.searchsorted(np.unique(pairs.probe[pairs.probe >= 0]), pairs.probe) % 4

    def likeness(half: BooleanArray) -> float:
        """1 if the probes' fields lie along one line, and 0 if they are spread evenly round."""
        px = given.probe_dominant[half]
        return float(np.abs(np.sum(px**2, axis=0)).sum() / intensity(px).sum())

    splits = [np.isin(place, (0, other)) for other in (1, 2, 3)]
    best = min(splits, key=lambda half: likeness(half) + likeness(~half))
    halves = [replace(given, saturated=~pairs.usable | left_out[:, None]) for left_out in (best, ~best)]
    return [solve_linear(Pairs(each), Extinction(given.leakage)).cycles for each in halves]


def true_angles_rad(pairs: Pairs, stops: Stops) -> RealArray:
    """P: as the light shows them, where it does."""
    by_label = dict(zip(stops.labels.tolist(), stops.angle_rad.tolist(), strict=True))
    return np.array(
        [by_label.get(label, given) for label, given in zip(pairs.stop, pairs.angle_rad, strict=True)]
    )


def fold(pairs: Pairs, linear: Linear) -> Measurement:
    """Add up the exposures that share an angle and a probe. Other stops stay as they are."""
    given, shape = pairs.measurement, pairs.contrast.shape
    is_offset = np.isin(pairs.stop, linear.stops.labels)
    _, stop = np.unique(
        np.c_[pairs.angle_rad, np.where(is_offset, -1, pairs.stop)], axis=0, return_inverse=True
    )
    _, first, group = np.unique(
        np.c_[stop.ravel(), pairs.probe, pairs.sign], axis=0, return_index=True, return_inverse=True
    )
    stop, members = stop.ravel(), (group.ravel() == np.arange(first.size)[:, None]).astype(float)
    photons = members @ given.photons
    means = members * given.photons / photons[:, None]

    # A stage stops at a slightly different angle each time, which adds light as leakage does.
    angles_rad = true_angles_rad(pairs, linear.stops)
    probed = given.photons * np.where(is_offset, pairs.probe >= 0, True)
    mean_rad = (np.bincount(stop, probed * angles_rad) / np.bincount(stop, probed))[stop]

    def light(at_rad: RealArray) -> RealArray:
        field = (
            linear.cycles.field_at(at_rad)
            + given.probe_cross
            + np.tan(at_rad)[:, None] * given.probe_dominant
        )
        return np.asarray(np.cos(at_rad)[:, None] ** 2 * intensity(field))

    counts = given.counts - (given.photons * is_offset)[:, None] * (light(angles_rad) - light(mean_rad))
    # Where a pixel lost some exposures, the others stand in for them.
    kept = means @ pairs.usable
    is_lost = kept < 0.5

    def total(values: RealArray | float) -> RealArray:
        return np.asarray(members @ np.where(pairs.usable, values, 0.0) / np.where(is_lost, 1.0, kept))

    errors = np.broadcast_to(given.photons_error, shape[:1])
    return replace(
        given,
        counts=total(counts),
        photons=photons,
        dominant=linear.cycles.shares @ linear.cycles.dominant,
        probe_dominant=means @ given.probe_dominant,
        probe_cross=means @ given.probe_cross,
        leakage=linear.extinction.leakage,
        analyzer_angle_deg=np.degrees(mean_rad[first]),
        background=total(given.background),
        read_noise=np.sqrt(total(np.square(given.read_noise))),
        saturated=is_lost,
        probe_index=pairs.probe[first],
        analyzer_stop=stop[first],
        photons_error=np.sqrt(means**2 @ errors**2),
    )
