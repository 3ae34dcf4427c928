"""The verbs of a procedure. The names listed here are the public ones."""

from labctl.steps.calibration import calibrate
from labctl.steps.dark_hole import Digging, Hole, dig_dark_hole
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
    "probe",
    "refine_model",
    "regress",
    "split_light",
]
