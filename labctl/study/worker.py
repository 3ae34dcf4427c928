"""`python -m labctl.study.worker FOLDER`: runs the order.json in FOLDER, and leaves row.json beside it."""

import os
import shutil
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np

from labctl.bench.settings import BenchSettings
from labctl.engine.bookkeeping.provenance import describe_run
from labctl.engine.control import Control
from labctl.engine.runner import plan_run, run_procedure
from labctl.errors import InputError, LabctlError
from labctl.records.atomic import read_json, write_json
from labctl.records.folder import RunFolder
from labctl.sensing.regression.scoring import align_phase
from labctl.study.design import require_simulated
from labctl.study.draws import drawn_row
from labctl.study.launch import failed_row

_NOT_FIGURES = ("format_version", "procedure", "bench", "seed")


def run_order(order: dict[str, Any], work: Path) -> dict[str, Any]:
    # Its own calibrations, so that no run depends on those before it.
    order["bench"]["calibration"]["folder"] = str(work / "calibrations")
    settings = BenchSettings.model_validate(order["bench"])
    require_simulated(settings)
    _require_same_inputs(order, settings)
    if order["draws"]:
        return drawn_row(settings, order["parameters"], order["draws"])
    folder = Path(order["keep_in"] or work / "run")
    # What an interruption left: a resumed run would draw other noise.
    shutil.rmtree(folder, ignore_errors=True)
    control = Control()

    def on_event(kind: str, data: dict[str, Any]) -> None:
        if kind == "prompt":
            control.abort("a prompt, which a study cannot answer")

    outcome = run_procedure(
        order["script_source"],
        settings,
        parameters=order["parameters"],
        seed=order["seed"],
        out=folder,
        control=control,
        on_event=on_event,
        is_owned=True,
        who="study",
        report=order["keep_in"] is not None,
        handle_signals=False,
    )
    summary = outcome.summary
    return {
        **{key: value for key, value in _scalars(summary).items() if key not in _NOT_FIGURES},
        **_coverage(RunFolder(folder)),
        "frames": summary["run"]["frames"],
        "warnings": " ".join(summary["warnings"]),
    }


def _require_same_inputs(order: dict[str, Any], settings: BenchSettings) -> None:
    here = describe_run(plan_run(order["script_source"], settings, parameters=order["parameters"]), "study")
    here["labctl"] = here["versions"]["labctl"]
    for key, name in (
        ("labctl", "labctl's release"),
        ("script_hash", "the script"),
        ("model_hash", "the model"),
    ):
        if here[key] != order[key]:
            raise InputError(f"{name} is not, on this worker, what the study began with. Make them the same.")
    for path, digest in here["file_hashes"].items():
        if order["file_hashes"].get(path) != digest:
            raise InputError(f"{path} is not, on this worker, what the study began with. Make them the same.")


def _scalars(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict) and key != "run":
            found |= _scalars(value, f"{prefix}{key}.")
        elif not isinstance(value, list | dict):
            found[prefix + key] = value
    return found


def _coverage(run: RunFolder) -> dict[str, float]:
    """The share of real and imaginary parts within 1σ and 2σ of the truth. No answer counts as a miss."""
    if (truth := run.truth()) is None:
        return {}
    estimate = run.result().estimate
    error = estimate.cross - align_phase(truth.cross, estimate.cross, truth.pixels)
    sizes, sigmas = np.abs([error.real, error.imag]), np.array([estimate.sigma_re, estimate.sigma_im])
    return {f"within_{count}_sigma": float(np.mean(sizes <= count * sigmas)) for count in (1, 2)}


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def main(work: Path) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        row = run_order(read_json(work / "order.json"), work)
    except LabctlError as error:
        row = failed_row(str(error))
    write_json(work / "row.json", row)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
