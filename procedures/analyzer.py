"""Calibrate the analyzer near crossed: its wedge, and the wavefront error that turns with it."""

from labctl import steps
from labctl.engine import Lab


def procedure(lab: Lab) -> None:
    steps.calibrate(lab, up_to="analyzer", retake=["analyzer"], check_polarizers=False)
