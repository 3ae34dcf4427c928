"""The folder that `labctl regress` writes: a run folder without frames or a journal."""

import datetime
import hashlib
import os
import secrets
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.regressing.source import Source
from labctl.errors import RecordError
from labctl.files.access import names_in
from labctl.records.atomic import plain, write_json
from labctl.records.folder import FORMAT_VERSION, RunFolder
from labctl.records.frames import axis_cards, band_cards
from labctl.records.result import write_result, write_truth
from labctl.report.writing import try_report
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.regression.scoring import score
from labctl.version import __version__


def require_new_folder(path: Path) -> None:
    if names_in(path):
        raise RecordError(
            f"{path} exists, and nothing is overwritten. Choose a new or empty folder for --out."
        )
    existing = next(each for each in (path.absolute(), *path.absolute().parents) if each.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise RecordError(f"cannot write {path}: {existing} is not a writable folder. Choose another --out.")


def write_regression(
    path: Path,
    source: Source,
    estimate: Estimate,
    parameters: dict[str, Any],
    duration_s: float,
    report: bool,
) -> dict[str, Any]:
    """Returns the summary."""
    folder, pixels = RunFolder(path), source.measurement.pixels
    description = _description(source, parameters)
    cards = {
        "RUNID": (description["run_id"], "run identifier"),
        "SIMULATE": (source.is_simulated, "from a simulated bench"),
        **band_cards(source.bench.band if source.bench else None),
    }
    axes = axis_cards(source.bench, calibrated=source.axes) if source.bench and source.axes else None
    write_result(
        folder.result_path, estimate, pixels, detector_shape=source.detector_shape, cards=cards, axes=axes
    )
    folder.keep("measurement", source.measurement)
    folder.keep("estimate", estimate)
    if source.command_rad is not None:
        folder.keep("command_rad", source.command_rad)
    scores = {}
    if source.truth is not None and source.detector_shape is not None:
        write_truth(folder.truth_path, source.truth, source.detector_shape, cards)
        scores = dict(score(estimate, source.truth.cross, pixels))
    summary: dict[str, Any] = plain(
        {
            "status": "completed",
            "error": None,
            "procedure": "regress",
            "bench": source.bench.name if source.bench else None,
            "seed": None,
            **_figures(source, estimate),
            **scores,
            "warnings": list(estimate.warnings),
            "assumptions": list(estimate.assumptions),
            "steps": [
                {"name": "regress", "calls": 1, "duration_s": round(duration_s, 4), "bench_time_s": 0.0}
            ],
        }
    )
    # The summary comes first, so that the folder is never taken for a run to resume.
    folder.write_summary(summary)
    write_json(folder.description_path, description)
    if report:
        try_report(folder, summary)
    return summary


def _figures(source: Source, estimate: Estimate) -> dict[str, Any]:
    exposures, pixel_count = source.measurement.counts.shape
    return {
        "contrast": float(np.nanmean(np.abs(estimate.dominant) ** 2)) if estimate.dominant.any() else None,
        **({"method": source.settings["method"]} if source.kind == "run" else {}),
        "exposures": exposures,
        "pixels": pixel_count,
        **estimate.summary(),
    }


def _description(source: Source, parameters: dict[str, Any]) -> dict[str, Any]:
    digest = None
    if source.path.is_file():
        with source.path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
    return {
        "format_version": FORMAT_VERSION,
        "run_id": secrets.token_hex(8),
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "procedure": "regress",
        "parameters": parameters,
        "seed": None,
        "simulated": source.is_simulated,
        "versions": {"labctl": __version__, "numpy": np.__version__},
        "source": {
            "kind": source.kind,
            "path": source.path.absolute(),
            "sha256": digest,
            "settings": source.settings,
        },
        "bench": source.bench.model_dump(mode="json") if source.bench else None,
    }
