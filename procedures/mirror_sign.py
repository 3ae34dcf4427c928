"""Find what mirror.sign must be. The operator is asked to move the camera out of focus, and back."""

from labctl import steps
from labctl.engine import Lab


def procedure(lab: Lab) -> None:
    steps.find_mirror_sign(lab)
