"""The verbs of a procedure. The names listed here are the public ones."""

from labctl.steps.calibration import calibrate
from labctl.steps.dark_hole import dig_dark_hole
from labctl.steps.digging import Digging, Hole
from labctl.steps.exposure import measure_contrast
from labctl.steps.instrument import Calibration
from labctl.steps.light_split import split_light
from labctl.steps.polarizers import Restoration, insert_polarizers
from labctl.steps.probing import Method, Probes, probe, regress
from labctl.steps.refinement import refine_model

__all__ = [
    "Calibration",
    "Digging",
    "Hole",
    "Method",
    "Probes",
    "Restoration",
    "calibrate",
    "dig_dark_hole",
    "insert_polarizers",
    "measure_contrast",
    "probe",
    "refine_model",
    "regress",
    "split_light",
]
