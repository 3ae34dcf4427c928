"""Measuring the Jones pupil, and testing what it predicts."""

import numpy as np

from labctl.analysis.comparing.fields import compare
from labctl.bench.band import band_label
from labctl.engine import Lab, step
from labctl.engine.scripting.lab import KeptResult
from labctl.instrument.calibrated import Calibration, Instrument
from labctl.instrument.measured_model import MeasuredModel
from labctl.instrument.nominal import command_rad_per_m, jones_pupils, propagated_model
from labctl.optics import jones
from labctl.optics.propagation import centred_grid
from labctl.records.folder import RunFolder
from labctl.sensing.regression.estimate import DOUBT
from labctl.sensing.retrieval.jones_pupil import ORIENTATIONS_DEG, TERMS, JonesPupil
from labctl.sensing.retrieval.jones_terms import joined, term_figures
from labctl.steps.calibration.bands import lab_for
from labctl.steps.calibration.kinds import JONES_PUPIL
from labctl.steps.calibration.stored import keep_calibration
from labctl.steps.calibration.turned_pair import measure_turned
from labctl.steps.parameters import require_fitted_optics
from labctl.steps.turning import align_polarizer

_SAMPLES_ACROSS = 128
#: The data see a part of the pupil if the aperture and the Lyot stop pass this share of its light.
_LEAST_LIT = 0.25
#: Orientations that disagree by more than this many σ point to a fault that the model lacks.
_MOST_CLOSURE = 3.0


def measure_jones_pupil(lab: Lab, calibration: Calibration, patterns: int = 12) -> Calibration:
    """The calibration with a fresh Jones pupil in each band. It is stored for later runs."""
    require_fitted_optics(lab.settings)
    pupils = tuple(
        _measure_band(
            lab_for(lab, calibration, index), band.with_polarizers, calibration.crossed_deg, patterns
        )
        for index, band in enumerate(calibration.each_band)
    )
    keep_calibration(lab, JONES_PUPIL, pupils)
    calibration = calibration.with_jones(pupils)
    for index, band in enumerate(calibration.each_band):
        lab_for(lab, calibration, index).keep("measured_model", MeasuredModel.of(band))
    return calibration


@step
def _measure_band(lab: Lab, parallel: Instrument, crossed_deg: float, patterns: int) -> JonesPupil:
    fits = [measure_turned(lab, parallel, crossed_deg, angle, patterns) for angle in ORIENTATIONS_DEG]
    align_polarizer(lab)
    optics, line = parallel.response.optics, centred_grid(_SAMPLES_ACROSS, 1 / _SAMPLES_ACROSS)
    assert optics is not None
    coronagraph = optics.without_screens(propagated_model(lab.settings)).coronagraph
    nearest = np.abs(line[:, None] - coronagraph.coordinates).argmin(axis=1)
    before, after = jones_pupils(lab.settings.optics, line)
    pupil, closure = joined(
        [each.turned for each in fits],
        wavelength_m=lab.settings.optics.wavelength_m,
        designed=jones.multiply(after, before),
        seen=coronagraph.lit[np.ix_(nearest, nearest)] > _LEAST_LIT,
        field_error=max(each.field_error for each in fits),
    )
    if closure > _MOST_CLOSURE:
        lab.warn(
            f"{DOUBT}: the Jones pupil's four orientations disagree by {closure:.2g} σ, and the bars were "
            "widened by that factor. Look for a polarizer that changes the beam as it turns."
        )
    if not lab.settings.mirror.is_sign_settled:
        lab.warn(
            "The Jones pupil may be the complex conjugate of the true one, turned by 180°, because "
            "mirror.sign is not set. Run the procedure mirror-sign, and set the key."
        )
    lab.keep_jones_pupil(pupil)
    orientations = {
        f"{angle:g}": {
            "offset_deg": each.offset_deg,
            "field_error": each.field_error,
            "prior_rms": each.turned.prior_rms,
            "reduced_chi_square": each.turned.reduced_chi_square,
        }
        for angle, each in zip(ORIENTATIONS_DEG, fits, strict=True)
    }
    terms = dict(zip(TERMS, term_figures(pupil), strict=True))
    lab.summarize(
        jones={"terms": terms, "orientations": orientations},
        jones_relative_sigma=max(each["sigma"] / each["rms"] for each in terms.values()),
        jones_closure=closure,
    )
    return pupil


def check_prediction(lab: Lab, calibration: Calibration) -> None:
    """Set the run's measured cross field against the one that the calibration's Jones pupil predicts."""
    for index, band in enumerate(calibration.each_band):
        model = MeasuredModel.of(band)
        label = band_label(model.pupil.wavelength_m) if calibration.bands else None
        _check_band(lab_for(lab, calibration, index), model, RunFolder(lab.folder).in_band(label))


@step
def _check_band(lab: Lab, model: MeasuredModel, folder: RunFolder) -> None:
    kept = folder.load("result", KeptResult)
    command_rad = kept.surface_m.ravel() * command_rad_per_m(lab.settings)
    predicted = model.cross_field(model.at_pixels(lab.settings, kept.pixels), command_rad)
    outcome = compare(kept.estimate, predicted, pixels=kept.pixels)
    lab.keep("predicted_cross", predicted)
    lab.summarize(
        prediction=outcome.verdict,
        prediction_relative_sigma=predicted.summary()["relative_sigma"],
        prediction_relative_difference=outcome.relative_residual,
        prediction_difference_over_sigma=float(np.sqrt(outcome.reduced_chi_square)),
    )
    if outcome.verdict != "agrees":
        lab.warn(f"The hole does not confirm the Jones pupil's prediction. {outcome.explanation}")
