"""The verbs of a procedure. The names listed here are the public ones."""

from labctl.instrument.calibrated import Calibration
from labctl.steps.calibration.bands import calibrate_bands
from labctl.steps.calibration.jones import check_prediction, measure_jones_pupil, measure_polarizers
from labctl.steps.calibration.mirror_sign import find_mirror_sign
from labctl.steps.calibration.refinement import refine_model
from labctl.steps.calibration.sequence import calibrate
from labctl.steps.exposing import measure_contrast, shape_mirrors
from labctl.steps.hole.dark_hole import dig_dark_hole
from labctl.steps.hole.efc_loop import Hole
from labctl.steps.hole.holding import hold
from labctl.steps.hole.restoration import Restoration, insert_polarizers
from labctl.steps.parameters import Digging, Holding, Probes
from labctl.steps.probing.light_split import split_light
from labctl.steps.probing.methods import Method, probe, regress

__all__ = [
    "Calibration",
    "Digging",
    "Holding",
    "Hole",
    "Method",
    "Probes",
    "Restoration",
    "calibrate",
    "calibrate_bands",
    "check_prediction",
    "dig_dark_hole",
    "find_mirror_sign",
    "hold",
    "insert_polarizers",
    "measure_contrast",
    "measure_jones_pupil",
    "measure_polarizers",
    "probe",
    "refine_model",
    "regress",
    "shape_mirrors",
    "split_light",
]
