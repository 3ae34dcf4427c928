"""Measure the bench's Jones pupil. Then dig a hole, and test the cross field that it predicts there."""

from typing import Annotated, Any

from labctl import steps
from labctl.bench.settings import BenchSettings
from labctl.engine import Flat, Lab
from labctl.steps import parameters as given


def check(settings: BenchSettings, parameters: dict[str, Any]) -> None:
    given.require_fitted_optics(settings)
    given.check_parameters(settings, parameters)


def procedure(
    lab: Lab,
    digging: Annotated[steps.Digging, Flat],
    patterns: given.Patterns = 24,
    predict: given.Predict = True,
    wavelengths_m: given.Wavelengths = None,
    check_polarizers: given.CheckPolarizers = True,
) -> None:
    calibration = steps.calibrate_bands(lab, wavelengths_m, check_polarizers=check_polarizers)
    measured = steps.measure_jones_pupil(lab, calibration, patterns)
    if predict:
        # With the calibration from before, so that the measurement owes nothing to what it tests.
        hole = steps.insert_polarizers(lab, calibration, steps.dig_dark_hole(lab, calibration, digging))
        calibration = steps.refine_model(lab, calibration, hole)
        steps.regress(lab, calibration, steps.probe(lab, calibration, hole))
        steps.check_prediction(lab, measured)
