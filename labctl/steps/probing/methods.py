"""Probing the cross field, and regressing it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.engine import Lab, step
from labctl.errors import InputError
from labctl.instrument.calibrated import Calibration, Instrument
from labctl.instrument.polarizer_field import PolarizerField
from labctl.instrument.reduction import Probing, Shot, caveats, estimate_of, measurement_of
from labctl.sensing.fields import intensity
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.scoring import agreement
from labctl.steps.calibration.bands import lab_for
from labctl.steps.exposing import highest_power_w
from labctl.steps.hole.efc_loop import Hole
from labctl.steps.parameters import Probes
from labctl.steps.probing.common_hole import held_holes
from labctl.steps.probing.crossed import probe_crossed
from labctl.steps.probing.near_crossed import settle, station_for
from labctl.steps.probing.offset import probe_offset
from labctl.steps.survey import keep_image
from labctl.steps.turning import turn_from_crossed

Method = Literal["crossed", "offset", "both"]

#: The images of the cross field for the report take at most this much light, and this long.
_SURVEY_PHOTONS, _SURVEY_S = 1e14, 2.0
#: Two methods whose difference exceeds this many σ, rms, disagree.
_DISAGREEMENT_SIGMAS = 2.0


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
    """Take the exposures of one method or of both, `offset` first. Several bands take turns."""
    if not hole.polarizers_in:
        raise InputError("probe needs the hole that insert_polarizers returns.")
    probes, probings = probes or Probes(), []
    holes = held_holes(lab, calibration, hole) if hole.bands else [hole]
    for done, (band, its_hole) in enumerate(zip(calibration.each_band, holes, strict=True)):
        share = _share_of(lab, probes, method, len(holes), done)
        probings += _probe_band(lab_for(lab, calibration, done), band, its_hole, method, share)
    _survey(lab, calibration, probings[0].surface_m)
    return probings


def _share_of(lab: Lab, probes: Probes, method: Method, bands: int, done: int) -> Probes:
    """Bands share the light and the time that the whole run is given."""
    if bands == 1 or method == "crossed":
        return probes
    minutes = probes.max_minutes
    if minutes is not None:
        spent = lab.bench_time_s() / 60
        minutes = min(minutes, spent + (minutes - spent) / (bands - done))
    return replace(probes, photons=probes.photons / bands, max_minutes=minutes)


def _probe_band(
    lab: Lab, calibration: Calibration, hole: Hole, method: Method, probes: Probes
) -> list[Probing]:
    probings = []
    if method != "crossed":
        # Offset probing mends the hole after a resume, however it has drifted.
        lab.check_on_resume(None)
        probings.append(_with_polarizers(calibration, probe_offset(lab, calibration, hole, probes)))
        lab.keep("probing_offset", probings[0])
    if method != "offset":
        if probings:
            hole = replace(hole, surface_m=probings[0].surface_m, field=probings[0].dominant)
        elif calibration.analyzer and calibration.analyzer.lyot_change is not None:
            settled = settle(lab, station_for(lab, calibration, hole), hole.surface_m)
            hole = replace(hole, surface_m=settled.surface_m, field=settled.field)
        probings.append(_with_polarizers(calibration, _probe_crossed(lab, calibration, hole, probes)))
        lab.keep("probing_crossed", probings[-1])
    return probings


def _with_polarizers(calibration: Calibration, probing: Probing) -> Probing:
    if calibration.polarizers is None:
        return probing
    instrument = replace(calibration.near_crossed, response=probing.response, pixels=probing.pixels)
    return replace(
        probing, polarizers=PolarizerField.of(calibration.polarizers, instrument, probing.surface_m)
    )


def _survey(lab: Lab, calibration: Calibration, surface_m: RealArray) -> None:
    # The frames are all in, so a hole that drifts from here on spoils nothing.
    lab.check_on_resume(None)
    instrument = calibration.near_crossed
    turn_from_crossed(lab, calibration.crossed_deg, 0.0)
    photons = min(_SURVEY_PHOTONS, _SURVEY_S * highest_power_w(lab) * instrument.photons_per_joule)
    keep_image(lab, instrument, "cross_before", instrument.flat_m, photons)
    keep_image(lab, instrument, "cross_after", surface_m, photons)


def _probe_crossed(lab: Lab, calibration: Calibration, hole: Hole, probes: Probes) -> Probing:
    instrument = calibration.near_crossed
    # A bench without calibration is taken as exact, as in the paper.
    is_doubted = lab.settings.calibration.enabled
    probing = Probing(
        method="crossed",
        surface_m=hole.surface_m,
        pixels=instrument.pixels,
        dominant=hole.field,
        shots=(),
        camera=instrument.camera,
        response=instrument.response,
        fit_dominant=probes.joint,
        fit_angle=is_doubted,
    )

    def estimate(shots: tuple[Shot, ...]) -> Estimate:
        so_far = replace(probing, shots=shots)
        return estimate_of(so_far, measurement_of(so_far, instrument))

    shots = probe_crossed(lab, calibration, hole, probes, measure_dominant=is_doubted, estimate=estimate)
    return replace(probing, shots=shots, ended_s=shots[-1].exposure.started_s)


def regress(lab: Lab, calibration: Calibration, exposures: list[Probing]) -> Estimate:
    """Fit each method's exposures. The first one's estimate is the run's result.

    With several bands, each gives a result of its own, and the main band's is returned.
    """
    count = len(exposures) // len(calibration.each_band)
    estimates = [
        _regress_band(lab_for(lab, calibration, index), band, exposures[index * count : (index + 1) * count])
        for index, band in enumerate(calibration.each_band)
    ]
    return estimates[0]


def _regress_band(lab: Lab, calibration: Calibration, exposures: list[Probing]) -> Estimate:
    estimates = [
        fit_cross_field(lab, calibration.near_crossed, each, each is exposures[0]) for each in exposures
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
    if is_result:
        estimate = replace(estimate, warnings=(*estimate.warnings, *caveats(lab.settings)))
    for warning in estimate.warnings:
        lab.warn(f"{probing.method}: {warning}")
    suffix = "" if is_result else f"_{probing.method}"
    lab.keep(f"measurement{suffix}", measurement)
    lab.keep(f"estimate{suffix}", estimate)
    lab.keep(f"probes{suffix}", _portraits(instrument, probing, measurement))
    if is_result:
        lab.keep_result(
            estimate, probing.pixels, probing.surface_m, probing.ended_s, axes=probing.calibrated_axes
        )
        lab.summarize(method=probing.method, **estimate.summary())
    lab.progress(f"Regressing {probing.method}", 1, 1)
    return estimate


def _portraits(instrument: Instrument, probing: Probing, measurement: Measurement) -> ProbePortraits:
    numbers, first = np.unique([shot.probe for shot in probing.shots], return_index=True)
    first = np.sort(first[numbers >= 0])
    shots = [probing.shots[index] for index in first]
    surfaces_m = np.array([shot.exposure.surface_m - probing.unprobed_m(shot) for shot in shots])
    amplitudes = np.array([0.0, *np.geomspace(0.01, 1, 7), 1.5])
    fields = instrument.dominant_field(probing.surface_m + amplitudes[:, None, None] * surfaces_m[:, None])
    contrasts = intensity(fields - fields[:, :1] + probing.dominant).mean(axis=-1)
    return ProbePortraits(
        surfaces_m, measurement.probe_dominant[first], measurement.probe_cross[first], amplitudes, contrasts
    )
