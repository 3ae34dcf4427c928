"""Measure the cross-polarized field: dig the hole, insert the polarizers, probe, regress."""

from typing import Annotated

from labctl import steps
from labctl.engine import Flat, Lab
from labctl.steps import parameters as given

check = given.check_parameters


def procedure(
    lab: Lab,
    digging: Annotated[steps.Digging, Flat],
    probing: Annotated[steps.Probes, Flat],
    method: given.MethodChoice = "offset",
    start_from: given.StartFrom = None,
    restore: given.RestoreChoice = "parallel",
    split: given.Split = False,
    wavelengths_m: given.Wavelengths = None,
    check_polarizers: given.CheckPolarizers = True,
) -> None:
    calibration = steps.calibrate_bands(lab, wavelengths_m, check_polarizers=check_polarizers)
    hole = steps.dig_dark_hole(lab, calibration, digging, start_from)
    polarized_hole = steps.insert_polarizers(lab, calibration, hole, restore)
    calibration = steps.refine_model(lab, calibration, polarized_hole)
    exposures = steps.probe(lab, calibration, polarized_hole, method, probing)
    estimate = steps.regress(lab, calibration, exposures)
    if split:
        steps.split_light(lab, calibration, hole, polarized_hole, estimate)
