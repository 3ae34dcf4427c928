"""Probed exposures at one angle from crossed, and a test that the light follows that angle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import PARALLEL_DEG, Calibration, Instrument
from labctl.instrument.reduction import Shot
from labctl.instrument.registered_light import margin_pixels
from labctl.sensing.fields import intensity
from labctl.steps.exposing import Request, expose
from labctl.steps.hole.pairwise_probing import require_probe_light
from labctl.steps.turning import turn_from_crossed, turning_stage

#: A guess at the cross intensity, for the first frame of an exposure.
CROSS_GUESS = 1e-10
#: The test of the stage compares these angles. The light must change by this share of what it should.
_TEST_DEG, _LEAST_CHANGE = (8.0, 3.0), 0.2
_TEST_ELECTRONS = 3e3


class Probe(NamedTuple):
    #: -1 for none.
    number: int
    surface_m: RealArray
    #: The dominant intensity to expect in the hole: its mean and its highest.
    mean: float
    peak: float


def as_probes(
    instrument: Instrument, hole_m: RealArray, field: ComplexArray, surfaces: Sequence[tuple[int, RealArray]]
) -> list[Probe]:
    """From (number, surface) pairs, about a hole that has this surface and this dominant field."""
    here, *probed = instrument.dominant_field(np.array([hole_m, *(surface_m for _, surface_m in surfaces)]))
    lights = intensity(np.array(probed) - here + field)
    return [
        Probe(number, surface_m, float(light.mean()), float(light.max()))
        for (number, surface_m), light in zip(surfaces, lights, strict=True)
    ]


def instrument_at(calibration: Calibration, angle_deg: float) -> Instrument:
    """With its hole where the image lies at this angle from crossed."""
    return calibration.near_crossed.displaced(np.array(calibration.displacement_pixels(angle_deg)))


def take_shots(
    lab: Lab,
    calibration: Calibration,
    angle_deg: float,
    probes: Sequence[Probe],
    *,
    photons: float,
    visit: int = 0,
    purpose: str = "probe",
) -> list[Shot]:
    """One exposure for each probe, with the pair `angle_deg` from crossed."""
    turn_from_crossed(lab, calibration.crossed_deg, calibration.zero_deg + angle_deg)
    instrument = instrument_at(calibration, angle_deg)
    displacement = calibration.displacement_pixels(angle_deg)
    passed = (
        np.sin(np.radians(angle_deg)) ** 2 + lab.settings.polarizer.leakage + lab.settings.analyzer.leakage
    )
    shots = []
    for probe in probes:
        request = Request(
            photons,
            brightest=(np.sqrt(passed * probe.peak) + np.sqrt(CROSS_GUESS)) ** 2,
            purpose=purpose,
            # Two frames, so that a dropout between the monitor's readings shows.
            min_frames=2 if purpose == "probe" else 1,
            margin_pixels=margin_pixels(instrument, displacement),
        )
        exposure = expose(lab, instrument, probe.surface_m, request)
        if probe.number >= 0 and angle_deg == PARALLEL_DEG:
            require_probe_light(float(instrument.contrast(exposure)[0].mean()), probe.mean)
        # A resume turns the stage back to its angle, but not to quite the same place.
        stop = f"{angle_deg:g}/{visit}/{exposure.attempt}"
        shots.append(Shot(exposure, angle_deg, probe.number, stop, displacement))
    return shots


def passed_share(calibration: Calibration, shot: Shot, probe: Probe) -> float:
    """The light in a shot, over the probe's dominant intensity."""
    return (
        float(instrument_at(calibration, shot.analyzer_angle_deg).contrast(shot.exposure)[0].mean())
        / probe.mean
    )


@step
def require_turning(lab: Lab, calibration: Calibration, probe: Probe) -> None:
    """Turn the stage on purpose, and stop the run only if the light then fails to follow."""
    expected = np.sin(np.radians(_TEST_DEG)) ** 2
    shares = []
    for angle_deg, share in zip(_TEST_DEG, expected, strict=True):
        photons = _TEST_ELECTRONS / (share * probe.mean)
        (shot,) = take_shots(lab, calibration, angle_deg, [probe], photons=photons, purpose="stage test")
        shares.append(passed_share(calibration, shot, probe))
    if abs(shares[0] - shares[1]) > _LEAST_CHANGE * max(expected[0] - expected[1], min(shares) / 2):
        return
    stage = turning_stage(lab)
    cause = (
        "is stuck near crossed, or the beam is blocked"
        if max(shares) < expected[1] / 30
        else "is stuck or slipping"
    )
    raise MeasurementError(
        f"the {stage} {cause}: sent {_TEST_DEG[0]:g}° and then {_TEST_DEG[1]:g}° from crossed, it passes "
        f"{shares[0]:.2g} and {shares[1]:.2g} of a probe's light, instead of {expected[0]:.2g} and "
        f"{expected[1]:.2g}. Check its stage, then run crossed-position."
    )
