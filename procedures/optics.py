"""Calibrate the star, plate scale, flux scale, aberrations, and the mirror's geometry and gains."""

from labctl import steps
from labctl.engine import Lab


def procedure(lab: Lab) -> None:
    steps.calibrate(lab, up_to="optics", retake=["optics"])
