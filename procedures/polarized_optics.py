"""Calibrate the optics again through both polarizers: their transmission and wavefront error."""

from labctl import steps
from labctl.engine import Lab


def procedure(lab: Lab) -> None:
    steps.calibrate(lab, up_to="polarized-optics", retake=["polarized-optics"])
