"""What each estimator fits: unknowns that each pixel has of its own, and unknowns that the hole shares."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, IntegerArray, RealArray
from labctl.sensing.fields import intensity
from labctl.sensing.regression.cycles import Cycles
from labctl.sensing.regression.judgements import ANGLE_PRIOR_DEG, ELLIPTICITY_PRIOR_RAD, WIDE_PRIOR
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.stops import Pairs, is_open

#: Beyond this, errors of single probes are not fitted: the solves would grow as its cube.
MAX_PROBES = 16
#: Errors of py are measured against at least this share of px, for models that have no py at all.
_LEAST_CROSS_SHARE = 1e-3


class Own(enum.IntEnum):
    """Each pixel has its own of these. Probe errors are relative to the probe's rms over the hole."""

    CROSS = 0
    DOMINANT = 1
    #: A power of θ in the dominant field, in units of its expected size.
    TURNING = 2
    #: Light that no probe stirs, and that the analyzer dims as it does the dominant field.
    INCOHERENT = 3
    #: Light that no analyzer angle dims, such as depolarized scatter.
    STRAY = 4
    #: Errors of px, along it and across it, that change sign with the probe.
    AMPLITUDE = 5
    PHASE = 6
    #: An error of px that does not: second-order terms, and the steps of the mirror's converter.
    EVEN = 7
    #: A change of px's amplitude in proportion to θ.
    TURNING_PROBE = 8
    #: An error of py.
    CROSS_PROBE = 9


PROBE_ERRORS = (Own.AMPLITUDE, Own.PHASE, Own.EVEN, Own.TURNING_PROBE, Own.CROSS_PROBE)


class Shared(enum.IntEnum):
    #: Of the analyzer, at each stop.
    ANGLE = 0
    ELLIPTICITY = 1
    LEAKAGE = 2
    #: Of each exposure.
    FLUX = 3
    #: Of px.
    PROBE_GAIN = 4
    #: Of px and py together.
    PROBE_PHASE = 5
    #: Of py, in all probes alike.
    CROSS_GAIN = 6


class Column(NamedTuple):
    """An own unknown adds its value × `pattern` (P) × `direction` (M, or one for all) to its kind."""

    kind: Own
    pattern: RealArray | float
    direction: ComplexArray | complex


#: For each kind, P × G: what one prior width of each of its unknowns adds in each exposure.
SharedColumns = dict[Shared, RealArray]


@dataclass(frozen=True)
class Unknowns:
    """Q of each pixel's own, of which α is the first two, and G shared ones."""

    kinds: IntegerArray
    #: P × Q, and M × Q.
    pattern: RealArray
    direction: ComplexArray
    shared_kinds: IntegerArray
    #: P × G.
    shared_pattern: RealArray

    @classmethod
    def of(cls, measurement: Measurement, own: list[Column], shared: SharedColumns) -> "Unknowns":
        count, pixels = measurement.counts.shape
        return cls(
            kinds=np.array([each.kind for each in own]),
            pattern=np.array([np.broadcast_to(each.pattern, count) for each in own], float).T,
            direction=np.array([np.broadcast_to(each.direction, pixels) for each in own], complex).T,
            shared_kinds=np.array([kind for kind, block in shared.items() for _ in block.T], int),
            shared_pattern=np.hstack([np.zeros((count, 0)), *shared.values()]),
        )

    @property
    def amplitudes_measured(self) -> bool:
        """Whether the exposures show each probe's amplitude, so that only its phase is the model's."""
        return Shared.PROBE_GAIN in self.shared_kinds


def cross_alone(measurement: Measurement, start: ComplexArray) -> Unknowns:
    return Unknowns.of(measurement, _complex(Own.CROSS, 1.0, _field_scale(measurement, start)), {})


def of_one_visit(pairs: Pairs, start: ComplexArray, *, fit_dominant: bool, fit_angle: bool) -> Unknowns:
    given, probes = pairs.measurement, _probes(pairs)
    scale = _field_scale(given, start)
    own, shared = _complex(Own.CROSS, 1.0, scale) + _probe_errors(pairs, probes), _fluxes(given)
    if fit_dominant:
        own += _dominant(pairs, scale)
    if fit_angle:
        shared |= _analyzer(pairs)
    if are_seen_open(pairs):
        shared |= _probe_gains(pairs, probes) | _probe_phases(probes)
    return Unknowns.of(given, own, shared)


def of_cycles(pairs: Pairs, cycles: Cycles) -> Unknowns:
    """`pairs` are the folded exposures."""
    given, probes = pairs.measurement, _probes(pairs)
    scale = _field_scale(given, cycles.cross)
    lever = np.tan(np.where(is_open(pairs.angle_rad), 0.0, pairs.angle_rad)) / cycles.reach
    own = _complex(Own.CROSS, 1.0, scale) + _dominant(pairs, scale) + _unstirred(pairs, lever, scale)
    for power, bend in enumerate(cycles.bends, start=1):
        own += _complex(Own.TURNING, lever**power, bend / cycles.reach / np.sqrt(2))
    errors = _probe_errors(pairs, probes)
    own += errors + [
        Column(Own.TURNING_PROBE, each.pattern * lever, each.direction)
        for each in errors
        if each.kind == Own.AMPLITUDE
    ]
    shared = _fluxes(given) | _analyzer(pairs)
    if probes.size:
        shared |= _probe_gains(pairs, probes)
    # Two pairs fit any phase between them.
    if probes.shape[1] > 2:
        shared |= _probe_phases(probes)
    return Unknowns.of(given, own, shared)


def are_seen_open(pairs: Pairs) -> bool:
    """Whether every probe was also taken with the analyzer open, which shows its strength."""
    probes = _probes(pairs)
    return bool(probes.size and probes[is_open(pairs.angle_rad)].any(axis=0).all())


def _probes(pairs: Pairs) -> BooleanArray:
    """P × K: which probe each exposure has."""
    numbers = np.unique(pairs.probe[pairs.probe >= 0])
    return np.asarray(pairs.probe[:, None] == (numbers if numbers.size <= MAX_PROBES else numbers[:0]))


def _field_scale(measurement: Measurement, cross: ComplexArray) -> float:
    return float(max(np.median(np.abs(cross)), 1 / np.sqrt(np.max(measurement.photons))))


def _rms(field: ComplexArray) -> float:
    return float(np.sqrt(np.mean(intensity(field))))


def _complex(kind: Own, pattern: RealArray | float, direction: ComplexArray | float) -> list[Column]:
    return [Column(kind, pattern, direction + 0j), Column(kind, pattern, 1j * direction)]


def _dominant(pairs: Pairs, scale: float) -> list[Column]:
    own = _complex(Own.DOMINANT, 1.0, _rms(pairs.measurement.dominant) or 10 * scale)
    if is_open(pairs.angle_rad[pairs.probe < 0]).any():
        own.append(Column(Own.INCOHERENT, 1.0, scale**2))
    return own


def _unstirred(pairs: Pairs, lever: RealArray, scale: float) -> list[Column]:
    """Unprobed exposures at one angle show the light that no probe stirs, and at two, how it is dimmed."""
    opened, unprobed = is_open(pairs.angle_rad), pairs.probe < 0
    levers = np.abs(lever[unprobed & ~opened])
    if not levers.size:
        return []
    own = [Column(Own.STRAY, 1.0, scale**2)]
    # An open exposure has already brought the incoherent light in, with the dominant field.
    if np.ptp(levers) > 0.4 and not (unprobed & opened).any():
        own.append(Column(Own.INCOHERENT, 1.0, scale**2))
    return own


def _probe_errors(pairs: Pairs, probes: BooleanArray) -> list[Column]:
    own = []
    for members in probes.T:
        px, py = (
            each[members.argmax()]
            for each in (pairs.measurement.probe_dominant, pairs.measurement.probe_cross)
        )
        signs, along = members * pairs.sign, _rms(px) * np.exp(1j * np.angle(px))
        own += [Column(Own.AMPLITUDE, signs, along), Column(Own.PHASE, signs, 1j * along)]
        if (signs < 0).any():
            own += _complex(Own.EVEN, np.abs(signs), along)
        own += _complex(Own.CROSS_PROBE, signs, max(_rms(py), _LEAST_CROSS_SHARE * _rms(px)))
    return own


def _fluxes(measurement: Measurement) -> SharedColumns:
    errors = np.broadcast_to(measurement.photons_error, len(measurement.counts))
    return {Shared.FLUX: np.diag(errors)[:, errors > 0]}


def _analyzer(pairs: Pairs) -> SharedColumns:
    labels = pairs.measurement.analyzer_stop
    stops, everywhere = pairs.angle_rad if labels is None else labels, np.ones((pairs.angle_rad.size, 1))
    # Near parallel the light does not depend on the angle.
    fitted = np.unique(stops[~is_open(pairs.angle_rad)])
    return {
        Shared.ANGLE: (stops[:, None] == fitted) * np.radians(ANGLE_PRIOR_DEG),
        Shared.ELLIPTICITY: everywhere * ELLIPTICITY_PRIOR_RAD,
        Shared.LEAKAGE: everywhere * WIDE_PRIOR,
    }


def _differences(probes: BooleanArray) -> RealArray:
    return np.asarray(probes - probes.mean(axis=1, keepdims=True))


def _probe_gains(pairs: Pairs, probes: BooleanArray) -> SharedColumns:
    # Near crossed, a gain common to all probes is the same as wider angles.
    gains = probes if are_seen_open(pairs) else _differences(probes)
    return {Shared.PROBE_GAIN: gains * WIDE_PRIOR, Shared.CROSS_GAIN: np.full((len(probes), 1), WIDE_PRIOR)}


def _probe_phases(probes: BooleanArray) -> SharedColumns:
    # A phase common to all probes would only turn the answer.
    return {Shared.PROBE_PHASE: _differences(probes) * WIDE_PRIOR}
