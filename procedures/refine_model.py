"""Dig the hole, mend it with the polarizers in, and refine both optics calibrations on those frames."""

from labctl import steps
from labctl.engine import Lab
from labctl.steps import parameters as given

check = given.check_parameters


def procedure(
    lab: Lab,
    target_contrast: given.TargetContrast = 1e-10,
    start_from: given.StartFrom = None,
    restore: given.RestoreChoice = "parallel",
) -> None:
    calibration = steps.calibrate(lab, check_polarizers=False)
    hole = steps.dig_dark_hole(lab, calibration, steps.Digging(target_contrast), start_from)
    calibration = steps.refine_model(lab, calibration, hole, again=True)
    polarized_hole = steps.insert_polarizers(lab, calibration, hole, restore)
    steps.refine_model(lab, calibration, polarized_hole, again=True)
