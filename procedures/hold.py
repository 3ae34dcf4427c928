"""Dig the dark hole, and keep it dark for hours while the star and the wavefront drift."""

from typing import Annotated

from labctl import steps
from labctl.engine import Flat, Lab
from labctl.steps import parameters as given

check = given.check_parameters


def procedure(
    lab: Lab,
    digging: Annotated[steps.Digging, Flat],
    holding: Annotated[steps.Holding, Flat],
    start_from: given.StartFrom = None,
    wavelengths_m: given.Wavelengths = None,
) -> None:
    calibration = steps.calibrate_bands(lab, wavelengths_m, up_to="optics")
    hole = steps.dig_dark_hole(lab, calibration, digging, start_from)
    steps.hold(lab, calibration, hole, holding)
