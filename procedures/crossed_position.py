"""Home the polarizer stages, and find where the analyzer is crossed."""

from labctl import steps
from labctl.engine import Lab


def procedure(lab: Lab) -> None:
    steps.calibrate(lab, up_to="crossed-position", retake=["crossed-position"])
