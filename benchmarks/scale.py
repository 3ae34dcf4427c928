"""How each stage grows from `paper` to `large`. This file is also the procedure that it runs.

`large` has a 64 × 64 mirror and 4,489 pixels. Memory is NumPy's peak in each stage.
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from benchmarks.processes import run_labctl
from benchmarks.table import Row
from labctl import steps
from labctl.engine import Lab
from labctl.records.folder import RunFolder

Result = TypeVar("Result")

#: What each stage's algebra needs, for M pixels, N actuators and r modes in the hole. From `paper` to `large`
#: M grows 10 times, N 3.8 times and r about 5 times.
ALGEBRA = {
    "Build the model": ("M·N", 38),
    "Dig the hole": ("M·N·r", 190),
    "Design, choose and take probes": ("M·N·r", 190),
    "Regress": ("M·N", 38),
}


def procedure(lab: Lab) -> None:
    costs: list[tuple[float, int]] = []

    def stage(work: Callable[[], Result]) -> Result:
        tracemalloc.reset_peak()
        start_s = time.perf_counter()
        result = work()
        costs.append((time.perf_counter() - start_s, tracemalloc.get_traced_memory()[1]))
        return result

    tracemalloc.start()
    calibration = stage(lambda: steps.calibrate(lab))
    hole = stage(lambda: steps.insert_polarizers(lab, calibration, steps.dig_dark_hole(lab, calibration)))
    exposures = stage(lambda: steps.probe(lab, calibration, hole, "crossed"))
    stage(lambda: steps.regress(lab, calibration, exposures))
    tracemalloc.stop()
    lab.summarize(costs=costs)


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        runs = [
            run_labctl("run", __file__, "--bench", name, "--out", home / name, home=home)
            for name in ("paper", "large")
        ]
        paper, large = (RunFolder(home / name).summary() for name in ("paper", "large"))
    (paper_s, _), (large_s, peak_gb) = runs
    error_percent = 100 * large["relative_error"]
    measured = f"{peak_gb:.2f} GB, {large_s / paper_s:.0f} × the time of `paper`; error {error_percent:.2f} %"
    table = [Row("`large`, model not cached", measured, "< 4 GB", peak_gb < 4)]
    for (name, (formula, limit)), small, big in zip(
        ALGEBRA.items(), paper["costs"], large["costs"], strict=True
    ):
        time_growth, memory_growth = big[0] / small[0], big[1] / small[1]
        measured = f"time × {time_growth:.0f}, peak memory × {memory_growth:.0f}"
        is_met = time_growth <= limit and memory_growth <= 38
        table.append(
            Row(
                f"`large` over `paper`: {name.lower()}",
                measured,
                f"{formula}: × {limit}; memory × 38",
                is_met,
            )
        )
    return table
