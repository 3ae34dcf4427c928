"""The unknowns that all pixels of the hole share, and what is assumed of them beforehand."""

import enum

import numpy as np

from labctl.arrays import IntegerArray, RealArray
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.nuisance import Unknowns, is_open

ANGLE_PRIOR_RAD = np.radians(2.0)
_ELLIPTICITY_PRIOR_RAD = 5e-3
WIDE_PRIOR = 0.3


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


def list_shared(
    measurement: Measurement, angle_rad: RealArray, unknowns: Unknowns, *, fit_angle: bool, fit_phases: bool
) -> tuple[RealArray, IntegerArray]:
    """P × G: what one prior width of each adds in each exposure. And G: the kind of each."""
    count = angle_rad.size
    stops = angle_rad if measurement.analyzer_stop is None else measurement.analyzer_stop
    # Near parallel the light does not depend on the angle.
    fitted_stops = np.unique(stops[~is_open(angle_rad) & fit_angle])
    probes = unknowns.probes[:, : count * unknowns.amplitudes_measured]
    differences = probes - probes.sum(axis=1, keepdims=True) / max(probes.shape[1], 1)
    flux_error = np.broadcast_to(measurement.photons_error, count)
    groups: dict[Shared, RealArray] = {
        Shared.ANGLE: (stops[:, None] == fitted_stops) * ANGLE_PRIOR_RAD,
        Shared.ELLIPTICITY: np.full((count, int(fit_angle)), _ELLIPTICITY_PRIOR_RAD),
        Shared.LEAKAGE: np.full((count, int(fit_angle)), WIDE_PRIOR),
        Shared.FLUX: np.diag(flux_error)[:, flux_error > 0],
        # Near crossed, a gain common to all probes is the same as wider angles.
        Shared.PROBE_GAIN: (probes if unknowns.seen_open else differences) * WIDE_PRIOR,
        # A phase common to all probes would only turn the answer.
        Shared.PROBE_PHASE: (differences if fit_phases else differences[:, :0]) * WIDE_PRIOR,
        Shared.CROSS_GAIN: np.full((count, int(unknowns.amplitudes_measured)), WIDE_PRIOR),
    }
    return np.hstack(list(groups.values())), np.repeat(
        list(groups), [each.shape[1] for each in groups.values()]
    )
