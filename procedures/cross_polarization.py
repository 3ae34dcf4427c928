"""Measure the cross-polarized field: dig the hole, insert the polarizers, probe, regress."""

from labctl import steps
from labctl.engine import Lab
from labctl.steps import parameters as given

check = given.check_parameters


def procedure(
    lab: Lab,
    method: steps.Method = "offset",
    target_contrast: given.TargetContrast = 1e-10,
    max_iterations: given.MaxIterations = 40,
    regularisation: given.Regularisation = steps.Digging.regularisation,
    start_from: given.StartFrom = None,
    restore: steps.Restoration = "parallel",
    photons: given.Photons = 1e15,
    candidates: given.Candidates = 61,
    probes: given.ProbeCount = 3,
    joint: bool = False,
    pairs: given.Pairs = 4,
    pair_contrast: given.PairContrast = 2e-8,
    offset_deg: given.OffsetDegrees = 5.7,
    split: bool = False,
) -> None:
    digging = steps.Digging(target_contrast, max_iterations, regularisation)
    probing = steps.Probes(photons, candidates, probes, joint, pairs, pair_contrast, offset_deg)

    calibration = steps.calibrate(lab)
    hole = steps.dig_dark_hole(lab, calibration, digging, start_from)
    polarized_hole = steps.insert_polarizers(lab, calibration, hole, restore)
    calibration = steps.refine_model(lab, calibration, polarized_hole)
    exposures = steps.probe(lab, calibration, polarized_hole, method, probing)
    estimate = steps.regress(lab, calibration, exposures)
    if split:
        steps.split_light(lab, calibration, hole, polarized_hole, estimate)
