"""Measure each polarizer's own cross map, and the Jones pupil without them. Later runs take them out."""

from typing import Any

from labctl import steps
from labctl.bench.settings import BenchSettings
from labctl.engine import Lab
from labctl.steps import parameters as given


def check(settings: BenchSettings, parameters: dict[str, Any]) -> None:
    given.require_fitted_optics(settings)
    given.check_parameters(settings, parameters)


def procedure(
    lab: Lab,
    patterns: given.Patterns = 12,
    shift: given.Shift = False,
    wavelengths_m: given.Wavelengths = None,
) -> None:
    calibration = steps.calibrate_bands(lab, wavelengths_m, "polarized-optics")
    steps.measure_polarizers(lab, calibration, patterns, shift)
