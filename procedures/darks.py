"""Calibrate the camera: bias, dark current, hot and bad pixels, read noise and gain."""

from labctl import steps
from labctl.engine import Lab


def procedure(lab: Lab) -> None:
    steps.calibrate(lab, up_to="camera", retake=["camera"])
