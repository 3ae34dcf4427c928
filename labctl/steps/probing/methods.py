"""Probing the cross field, and regressing it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.engine import Lab, step
from labctl.errors import InputError, MeasurementError
from labctl.instrument.calibrated import Calibration, Instrument
from labctl.instrument.reduction import Probing, Shot, SingleMethod, estimate_of, measurement_of
from labctl.sensing.fields import intensity
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.scoring import agreement
from labctl.steps.hole.efc_loop import Hole
from labctl.steps.probing.crossed import probe_crossed
from labctl.steps.probing.offset import probe_offset
from labctl.steps.survey import keep_image
from labctl.steps.turning import turn_analyzer

Method = Literal["crossed", "offset", "both"]

#: A fitted angle error beyond this is a fault of the stage, not its repeatability.
_MAX_ANGLE_ERROR_DEG = 1.5
#: Two methods whose difference exceeds this many σ, rms, disagree.
_DISAGREEMENT_SIGMAS = 2.0


@dataclass(frozen=True)
class Probes:
    """How to probe."""

    #: Photoelectrons in a pixel at contrast 1, in each exposure.
    photons: float = 1e15
    #: For `crossed`: how many probes are designed, and how many of them are used.
    candidates: int = 61
    count: int = 3
    #: For `crossed`: fit the dominant field too. `offset` always does.
    joint: bool = False
    #: For `offset`: pairs of probes, their contrast, and the analyzer's angle either side of crossed.
    pairs: int = 4
    pair_contrast: float = 2e-8
    offset_deg: float = 5.7


@dataclass(frozen=True)
class ProbePortraits:
    """The K probes that were used, for the report."""

    #: K × y × x, without the hole's surface.
    surfaces_m: RealArray
    #: K × M.
    dominant: ComplexArray
    cross: ComplexArray
    #: A factors on the probes, and K × A: the hole's mean dominant intensity, by the model.
    amplitudes: RealArray
    dominant_contrasts: RealArray


def probe(
    lab: Lab, calibration: Calibration, hole: Hole, method: Method = "offset", probes: Probes | None = None
) -> list[Probing]:
    """Take the exposures of one method or of both, `offset` first."""
    if not hole.polarizers_in:
        raise InputError("probe needs the hole that insert_polarizers returns.")
    methods: list[SingleMethod] = ["offset", "crossed"] if method == "both" else [method]
    probings = [_probe_by(lab, calibration, hole, name, probes or Probes()) for name in methods]
    instrument = calibration.with_polarizers
    turn_analyzer(lab, calibration.crossed_deg)
    keep_image(lab, instrument, "cross_before", instrument.flat_m, 1e14)
    keep_image(lab, instrument, "cross_after", hole.surface_m, 1e14)
    # The frames are all in, so a hole that drifts from here on spoils nothing.
    lab.check_on_resume(None)
    return probings


def _probe_by(
    lab: Lab, calibration: Calibration, hole: Hole, method: SingleMethod, probes: Probes
) -> Probing:
    instrument = calibration.with_polarizers
    # A bench without calibration is taken as exact, as in the paper.
    is_doubted = method == "offset" or lab.settings.calibration.enabled
    probing = Probing(
        method,
        hole.surface_m,
        hole.pixels,
        hole.field,
        (),
        instrument.camera,
        instrument.response,
        fit_dominant=method == "offset" or probes.joint,
        fit_angle=is_doubted,
    )

    def estimate(shots: tuple[Shot, ...]) -> Estimate:
        so_far = replace(probing, shots=shots)
        return estimate_of(so_far, measurement_of(so_far, instrument))

    if method == "offset":
        shots = probe_offset(
            lab, calibration, hole, probes.photons, probes.pairs, probes.offset_deg, probes.pair_contrast
        )
    else:
        shots = probe_crossed(
            lab, calibration, hole, probes.photons, probes.candidates, probes.count, is_doubted, estimate
        )
    probing = replace(probing, shots=shots)
    lab.keep(f"probing_{method}", probing)
    return probing


def regress(lab: Lab, calibration: Calibration, exposures: list[Probing]) -> Estimate:
    """Fit each method's exposures. The first one's estimate is the run's result."""
    estimates = [
        fit_cross_field(lab, calibration.with_polarizers, each, each is exposures[0]) for each in exposures
    ]
    if len(estimates) == 2:
        difference, over_sigma = agreement(estimates[1], estimates[0])
        lab.summarize(methods_relative_difference=difference, methods_difference_over_sigma=over_sigma)
        if over_sigma > _DISAGREEMENT_SIGMAS:
            lab.warn(
                f"The two methods disagree by {100 * difference:.2g} %, or {over_sigma:.2g} σ. The result "
                "is that of offset, which depends less on the model."
            )
    return estimates[0]


@step
def fit_cross_field(lab: Lab, instrument: Instrument, probing: Probing, is_result: bool) -> Estimate:
    lab.progress(f"Regressing {probing.method}", 0, 1)
    measurement = measurement_of(probing, instrument)
    estimate = estimate_of(probing, measurement)
    angle_error_deg = float(np.abs(estimate.angle_errors_deg).max(initial=0.0))
    if angle_error_deg > _MAX_ANGLE_ERROR_DEG:
        raise MeasurementError(
            f"the analyzer is stuck or slipping: the light puts it {angle_error_deg:.2g}° from where it "
            "was sent. Check its stage, then run crossed-position."
        )
    for warning in estimate.warnings:
        lab.warn(f"{probing.method}: {warning}")
    suffix = "" if is_result else f"_{probing.method}"
    lab.keep(f"measurement{suffix}", measurement)
    lab.keep(f"estimate{suffix}", estimate)
    lab.keep(f"probes{suffix}", _portraits(instrument, probing, measurement))
    if is_result:
        lab.keep_result(estimate, probing.pixels, probing.surface_m)
        lab.summarize(method=probing.method, **estimate.summary())
    lab.progress(f"Regressing {probing.method}", 1, 1)
    return estimate


def _portraits(instrument: Instrument, probing: Probing, measurement: Measurement) -> ProbePortraits:
    numbers, first = np.unique([shot.probe for shot in probing.shots], return_index=True)
    first = np.sort(first[numbers >= 0])
    surfaces_m = np.array([probing.shots[index].exposure.surface_m for index in first]) - probing.surface_m
    amplitudes = np.array([0.0, *np.geomspace(0.01, 1, 7), 1.5])
    fields = instrument.dominant_field(probing.surface_m + amplitudes[:, None, None] * surfaces_m[:, None])
    contrasts = intensity(fields - fields[:, :1] + probing.dominant).mean(axis=-1)
    return ProbePortraits(
        surfaces_m, measurement.probe_dominant[first], measurement.probe_cross[first], amplitudes, contrasts
    )
