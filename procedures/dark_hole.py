"""Dig the dark hole, with the polarizers out."""

from labctl import steps
from labctl.engine import Lab
from labctl.steps import parameters as given

check = given.check_parameters


def procedure(
    lab: Lab,
    target_contrast: given.TargetContrast = 1e-10,
    max_iterations: given.MaxIterations = 40,
    regularisation: given.Regularisation = steps.Digging.regularisation,
    start_from: given.StartFrom = None,
) -> None:
    calibration = steps.calibrate(lab, up_to="optics")
    steps.dig_dark_hole(
        lab, calibration, steps.Digging(target_contrast, max_iterations, regularisation), start_from
    )
