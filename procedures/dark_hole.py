"""Dig the dark hole, with the polarizers out. With a measured Jones pupil, `split` searches it."""

from typing import Annotated

from labctl import steps
from labctl.engine import Flat, Lab
from labctl.errors import InputError
from labctl.steps import parameters as given

check = given.check_parameters


def procedure(
    lab: Lab,
    digging: Annotated[steps.Digging, Flat],
    start_from: given.StartFrom = None,
    wavelengths_m: given.Wavelengths = None,
    split: given.Split = False,
) -> None:
    calibration = steps.calibrate_bands(lab, wavelengths_m, up_to="optics")
    if split and calibration.jones is None:
        raise InputError("split needs a Jones pupil of this bench. Run the procedure jones-pupil first.")
    hole = steps.dig_dark_hole(lab, calibration, digging, start_from)
    if split:
        steps.split_light(lab, calibration, hole)
