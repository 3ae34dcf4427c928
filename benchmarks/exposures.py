"""Exposures to reach 1e-10 on `realistic`. This file is also the procedure that it runs.

The median of five seeds, from a flat mirror, counting a co-added exposure as one. Plain digging probes at
every step, and has the calibrated geometry and flux, but not the aberrations or the gain map.
"""

import math
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.table import Row
from labctl import steps
from labctl.engine import Lab
from labctl.engine.runner import run_procedure
from labctl.records.folder import RunFolder
from labctl.steps.hole.dark_hole import dig_here

SEEDS = (0, 1, 2, 3, 4)
#: Whether each way uses the Kalman estimator, and the fitted model.
WAYS = {"plain": (False, False), "kalman": (True, False), "fitted": (False, True), "both": (True, True)}


def procedure(lab: Lab) -> None:
    calibration = steps.calibrate(lab, up_to="optics")
    fitted = calibration.without_polarizers
    # Plain EFC is given the darks, flux scale, geometry and mean gain; it lacks the aberrations and gain map.
    optics = fitted.response.optics
    assert optics
    aligned = replace(
        optics, screens=0 * optics.screens, gains=0 * optics.gains + statistics.median(optics.gains)
    )
    nominal = replace(fitted, response=replace(fitted.response, optics=aligned))
    for name, (kalman, is_fitted) in WAYS.items():
        digging = steps.Digging(max_iterations=100, kalman=kalman)
        instrument = fitted if is_fitted else nominal
        hole = dig_here(lab, [instrument], fitted.flat_m, digging, calibration.crossed_deg, (False, False))
        lab.summarize(
            **{name: next((each.exposures for each in hole.history if each.contrast <= 1e-10), None)}
        )


def rows() -> list[Row]:
    counts: dict[str, list[float]] = {name: [] for name in (*WAYS, "calibration")}
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as scratch:
            overrides = {"calibration.folder": scratch}
            outcome = run_procedure(
                __file__, "realistic", overrides=overrides, seed=seed, out=Path(scratch, "run"), report=False
            )
            summary = RunFolder(outcome.folder).summary()
        for name in WAYS:
            counts[name].append(summary[name] or math.inf)
        counts["calibration"] += [
            step["calls"] for step in summary["steps"] if step["name"] == "calibrate_optics/expose"
        ]
    typical = {name: statistics.median(values) for name, values in counts.items()}
    ratio = typical["both"] / typical["plain"]
    measured = (
        f"{ratio:.2f} × plain: {typical['both']:g} against {typical['plain']:g} "
        f"(Kalman alone {typical['kalman']:g}, fitted model alone {typical['fitted']:g}); "
        f"the stored fit took {typical['calibration']:g} more"
    )
    return [Row("Exposures to reach 1e-10 on `realistic`", measured, "≤ 0.5 ×", 0 < ratio <= 0.5)]
