"""A procedure that takes one frame, and answers that the cross field is zero within `sigma`."""

import os
import signal

import numpy as np

from labctl.bench.layout.geometry import hole_pixels
from labctl.engine import Lab
from labctl.errors import MeasurementError
from labctl.sensing.regression.estimate import Estimate


def procedure(lab: Lab, sigma: float = 1e-6, fate: str = "live") -> None:
    if fate == "fail":
        raise MeasurementError("no light")
    if fate == "die":
        os.kill(os.getpid(), signal.SIGTERM)
    if fate == "ask":
        lab.ask("Anyone there?")
    calibrations = lab.settings.calibration.folder
    lab.summarize(found_calibrations=calibrations.exists())
    calibrations.mkdir()
    lab.laser.set_power(0.05)
    lab.laser.set_emission(True)
    lab.summarize(counts=lab.take_frame(1e-3).counts.sum())
    pixels = hole_pixels(lab.settings)
    zeros, sigmas = np.zeros(len(pixels), complex), np.full(len(pixels), sigma)
    flags = np.zeros(len(pixels), int)
    estimate = Estimate(zeros, sigmas, sigmas, sigmas, sigmas, flags, zeros, 1.0, 1, 0.0, np.zeros(0), ())
    lab.keep_result(estimate, pixels, lab.mirror.surface_m)
