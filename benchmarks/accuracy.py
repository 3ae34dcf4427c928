"""Runs the cases behind the manual's tables of accuracy, and writes their rows again, with the commit.

python -m benchmarks.accuracy [--seeds N] [--workers N] [CASE ...]
"""

import argparse
import cmath
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.random_benches import random_bench
from labctl.engine.control import Control
from labctl.engine.runner import run_procedure
from labctl_simulators.devices import SimulatedStage

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "accuracy.md"
#: No threshold was set on a seed from here up.
FIRST_SEED = 2000
#: How far the operator slides the first polarizer, in beam widths.
SLIDE = 0.11
Summary = dict[str, Any]


class Run(NamedTuple):
    #: The first cell of its row; None for a run that only prepares the next.
    row: str | None
    procedure: str = "cross-polarization"
    parameters: dict[str, Any] = {}  # noqa: RUF012


class Case(NamedTuple):
    """Its runs share their calibrations."""

    bench: str
    runs: Sequence[Run]
    changes: dict[str, Any] | Callable[[int], dict[str, Any]] = {}  # noqa: RUF012
    seeds: int = 10


def maps_of(rms: float) -> dict[str, Any]:
    return {f"simulation.{plate}.cross_rms": rms for plate in ("first_polarizer", "analyzer")}


MEASURE, SLID = Run(None, "polarizers"), Run(None, "polarizers", {"shift": True})
INDEPENDENT = {"simulation.aberrations.independent_birefringence": True}
CASES = {
    "paper": Case(
        "paper",
        [
            Run("`paper`", parameters={"method": "offset"}),
            Run("`paper`, `crossed`", parameters={"method": "crossed"}),
        ],
    ),
    "realistic": Case(
        "realistic", [Run("`realistic`"), Run("`realistic`, `crossed`", parameters={"method": "crossed"})]
    ),
    "laboratory": Case("laboratory", [Run("`laboratory`")]),
    "thd2": Case("thd2", [Run("`thd2`")], seeds=5),
    "hicat": Case("hicat", [Run("`hicat`")], seeds=5),
    "random": Case("laboratory", [Run("Random benches")], random_bench, seeds=100),
    "clean": Case("testbed", [Run("`testbed` without the two maps")], maps_of(0)),
    "testbed": Case("testbed", [Run("`testbed`"), MEASURE, Run("`testbed`, after `polarizers`")]),
    "faint": Case("testbed", [Run("`testbed` with maps of 5e-5")], maps_of(5e-5), seeds=3),
    "strong": Case("testbed", [Run("`testbed` with maps of 1e-3")], maps_of(1e-3), seeds=3),
    "pinhole": Case(
        "testbed",
        [MEASURE, Run("`testbed` with `before_pinhole`, after `polarizers`")],
        {"polarizer.before_pinhole": True},
    ),
    "maps": Case(
        "realistic", [MEASURE, Run("`realistic` with the two maps, after `polarizers`")], maps_of(2e-4)
    ),
    "shift": Case("realistic", [SLID, Run("The same, with `shift=true`")], maps_of(2e-4)),
    "jones-realistic": Case("realistic", [Run("Of `realistic`", "jones-pupil")], INDEPENDENT),
    "jones-laboratory": Case("laboratory", [Run("Of `laboratory`", "jones-pupil")], INDEPENDENT),
    "hold": Case(
        "laboratory",
        [Run("`laboratory`, for two hours", "hold", {"hours": 2})],
        {"simulation.drift.pointing_lambda_over_d_per_hour": 0.3},
        seeds=5,
    ),
}


def summaries(name: str, seed: int) -> list[Summary]:
    """Of the case's runs. The first polarizer is slid when a run asks, and stays so."""
    case, slide, build = CASES[name], 0j, SimulatedStage.__init__
    stages: list[SimulatedStage] = []

    def built(stage: SimulatedStage, *given: Any, **named: Any) -> None:
        build(stage, *given, **named)
        stage.slide_widths = 0j if stages else slide
        stages.append(stage)

    def operator(kind: str, data: dict[str, Any]) -> None:
        nonlocal slide
        if kind == "prompt":
            stages[0].slide_widths = slide = cmath.rect(SLIDE, seed)
            control.answer("done")

    changes, found = case.changes(seed) if callable(case.changes) else case.changes, []
    with tempfile.TemporaryDirectory() as scratch, patch.object(SimulatedStage, "__init__", built):
        for number, run in enumerate(case.runs):
            control = Control()
            stages.clear()
            summary = run_procedure(
                run.procedure,
                case.bench,
                parameters=run.parameters,
                overrides=changes | {"calibration.folder": scratch},
                seed=seed,
                out=Path(scratch, str(number)),
                report=False,
                on_event=operator,
                control=control,
            ).summary
            names = (
                "error",
                "relative_error",
                "error_over_sigma",
                "result_trusted",
                "polarizer_share",
                "error_budget",
                "jones_errors",
                "warnings",
            )
            print(name, seed, run.procedure, *(f"{key}={summary.get(key)}" for key in names), flush=True)
            found.append(summary)
    return found


def spread(values: Sequence[float], unit: str = "") -> str:
    """The median, and the range."""
    low, middle, high = (
        f"{float(f'{each:.2g}'):g}" for each in np.quantile(values, (0, 0.5, 1)) * (100 if unit else 1)
    )
    return f"{middle}{unit} ({low} to {high})" if len(values) > 1 else f"{middle}{unit}"


def cells(runs: list[Summary]) -> list[str]:
    done = [each for each in runs if each["status"] == "completed"]
    count = f"{len(runs)}" + (f", of which {len(runs) - len(done)} stopped" if len(done) < len(runs) else "")
    if done[0]["procedure"] == "hold":
        growths = (
            spread([each[key] / each["contrast"] for each in done])
            for key in ("hold_worst_contrast", "unheld_contrast")
        )
        drifts = spread([each["star_drift_lambda_over_d"] for each in done])
        return [count, *growths, drifts, spread([each["hold_probes"] for each in done])]
    doubted = str(sum(not each["result_trusted"] for each in done))

    def of(key: str, unit: str = "") -> str:
        return spread([each[key] for each in done], unit)

    if "jones_errors" not in done[0]:
        return [count, of("relative_error", " %"), of("error_over_sigma"), doubted]
    terms = [
        spread([each["jones_errors"][name]["without_tilt"] for each in done for name in names], " %")
        for names in (("Jyx", "Jxy"), ("Jxx-Jyy",))
    ]
    return [count, *terms, of("jones_error_over_sigma"), of("prediction_relative_difference", " %"), doubted]


def with_row(page: str, row: Sequence[str]) -> str:
    page, count = re.subn(
        rf"^\| {re.escape(row[0])} \|.*", f"| {' | '.join(row)} |", page, flags=re.MULTILINE
    )
    if count != 1:
        raise SystemExit(f"{PAGE} must have one row for {row[0]}.")
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"By default all: {', '.join(CASES)}.")
    parser.add_argument("--seeds", type=int, help="At most this many for each case.")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    given = parser.parse_args()
    commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, text=True).strip()
    if subprocess.check_output(["git", "status", "--porcelain", "--", ":!docs"], cwd=ROOT):
        commit += ", changed"
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(given.workers, get_context("spawn")) as pool:
        jobs = {
            name: [
                pool.submit(summaries, name, FIRST_SEED + number)
                for number in range(CASES[name].seeds)[: given.seeds]
            ]
            for name in given.cases or CASES
        }
        for name, seeds in jobs.items():
            for run, found in zip(
                CASES[name].runs, zip(*(each.result() for each in seeds), strict=True), strict=True
            ):
                if run.row:
                    PAGE.write_text(
                        with_row(PAGE.read_text("utf-8"), [run.row, *cells(list(found)), commit]), "utf-8"
                    )


if __name__ == "__main__":
    main()
