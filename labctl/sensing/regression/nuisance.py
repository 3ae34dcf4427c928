"""The unknowns besides the cross field: what they are, and what is assumed of them beforehand."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, IntegerArray, RealArray
from labctl.sensing.fields import intensity
from labctl.sensing.regression.measurement import Measurement

#: Beyond this, errors of single probes are not fitted: the solves would grow as its cube.
MAX_PROBES = 16
#: Errors of py are measured against at least this share of px, for models that have no py at all.
_LEAST_CROSS_SHARE = 1e-3
_SAME_PROBE_CORRELATION = 0.98
_LEAST_PROBE = 1e-4


class Kind(enum.IntEnum):
    """Each pixel has its own of these. Probe errors are relative to the probe's rms over the hole."""

    CROSS = 0
    DOMINANT = 1
    INCOHERENT = 2
    #: Errors of px, along it and across it, that change sign with the probe.
    AMPLITUDE = 3
    PHASE = 4
    #: An error of px that does not: second-order terms, and the steps of the mirror's converter.
    EVEN = 5
    #: An error of py.
    CROSS_PROBE = 6
    #: Light that no analyzer angle dims, such as depolarized scatter.
    STRAY = 7
    #: A power of θ in the dominant field, in units of its expected size.
    TURNING = 8
    #: A change of px's amplitude in proportion to θ.
    TURNING_PROBE = 9


PROBE_ERRORS = (Kind.AMPLITUDE, Kind.PHASE, Kind.EVEN, Kind.CROSS_PROBE, Kind.TURNING_PROBE)


class Turning(NamedTuple):
    """What cycles of stops have shown: see `Cycles`."""

    reach: float
    bends: RealArray


@dataclass(frozen=True)
class Unknowns:
    """Unknown q adds its value × `pattern[:, q]` × `direction[:, q]` to a field, or to incoherent light."""

    kinds: IntegerArray
    #: P × Q.
    pattern: RealArray
    #: M × Q.
    direction: ComplexArray
    #: P × K: which probe each exposure has.
    probes: RealArray
    #: Whether every probe was also seen with the analyzer open.
    seen_open: bool
    #: Whether their amplitudes were measured: that way, or by cycles of stops.
    amplitudes_measured: bool

    @property
    def on_cross(self) -> BooleanArray:
        return np.isin(self.kinds, (Kind.CROSS, Kind.CROSS_PROBE))

    @property
    def on_incoherent(self) -> BooleanArray:
        return np.asarray(np.isin(self.kinds, (Kind.INCOHERENT, Kind.STRAY)))


def is_open(angle_rad: RealArray) -> BooleanArray:
    """Whether the analyzer is so far from crossed that an exposure shows the dominant field alone."""
    return np.asarray(np.abs(np.sin(angle_rad)) > 0.5)


def _rms(field: ComplexArray) -> float:
    return float(np.sqrt(np.mean(intensity(field))))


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


def list_unknowns(
    measurement: Measurement,
    angle_rad: RealArray,
    field_scale: float,
    fit_dominant: bool,
    turning: Turning | None,
) -> Unknowns:
    count, pixels = measurement.counts.shape
    everywhere = np.ones(count)
    columns: list[tuple[Kind, RealArray, ComplexArray | complex]] = []

    def add_complex(kinds: tuple[Kind, Kind], pattern: RealArray, direction: ComplexArray | float) -> None:
        columns.extend([(kinds[0], pattern, direction + 0j), (kinds[1], pattern, 1j * direction)])

    numbers = probe_numbers(measurement)
    opened = is_open(angle_rad)
    add_complex((Kind.CROSS, Kind.CROSS), everywhere, field_scale)
    if fit_dominant:
        add_complex(
            (Kind.DOMINANT, Kind.DOMINANT), everywhere, _rms(measurement.dominant) or 10 * field_scale
        )
        if (opened & (numbers < 0)).any():
            columns.append((Kind.INCOHERENT, everywhere, field_scale**2))

    lever = np.zeros(count)
    if turning is not None:
        lever = np.tan(np.where(opened, 0.0, angle_rad)) / turning.reach
        for power, bend in enumerate(turning.bends, start=1):
            add_complex((Kind.TURNING, Kind.TURNING), lever**power, bend / turning.reach / np.sqrt(2))
        # Unprobed exposures at one angle show the light that no probe stirs, and at two, how the analyzer
        # dims it.
        unprobed = np.abs(lever[~opened & (numbers < 0)])
        if unprobed.size:
            columns.append((Kind.STRAY, everywhere, field_scale**2))
        if unprobed.size and np.ptp(unprobed) > 0.4 and not (opened & (numbers < 0)).any():
            columns.append((Kind.INCOHERENT, everywhere, field_scale**2))

    probes = numbers[:, None] == np.unique(numbers[numbers >= 0])
    if probes.shape[1] > MAX_PROBES:
        probes = probes[:, :0]
    for members in probes.T:
        first = members.argmax()
        field = measurement.probe_dominant[first]
        signs = members * np.where((measurement.probe_dominant @ field.conj()).real < 0, -1.0, 1.0)
        direction = _rms(field) * np.exp(1j * np.angle(field))
        add_complex((Kind.AMPLITUDE, Kind.PHASE), signs, direction)
        if (signs < 0).any():
            add_complex((Kind.EVEN, Kind.EVEN), np.abs(signs), direction)
        if lever.any():
            columns.append((Kind.TURNING_PROBE, signs * lever, direction))
        cross_scale = max(_rms(measurement.probe_cross[first]), _LEAST_CROSS_SHARE * _rms(field))
        add_complex((Kind.CROSS_PROBE, Kind.CROSS_PROBE), signs, cross_scale)
    seen_open = bool(probes.size and (probes & opened[:, None]).any(axis=0).all())
    return Unknowns(
        kinds=np.array([kind for kind, _, _ in columns]),
        pattern=np.array([pattern for _, pattern, _ in columns]).T,
        direction=np.array([np.broadcast_to(direction, pixels) for _, _, direction in columns]).T,
        probes=probes.astype(float),
        seen_open=seen_open,
        amplitudes_measured=seen_open or bool(probes.size and turning),
    )
