"""Runs a study into a folder, and goes on from whatever that folder already holds."""

import contextlib
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from labctl.engine.bookkeeping.folders import foreign_names
from labctl.engine.running.ownership import own_folder
from labctl.errors import RecordError
from labctl.records.atomic import check_version, read_json, write_bytes, write_json
from labctl.study.design import Design, Job, plan_jobs
from labctl.study.draws import write_data_set
from labctl.study.pools import run_locally, run_on_cluster
from labctl.study.tables import Row, csv_bytes, markdown_table, summarize

FORMAT_VERSION = 1


@dataclass(frozen=True)
class StudyOutcome:
    folder: Path
    #: One row for each run, and one for each setting.
    runs: list[Row]
    summary: list[Row]


def run_study(
    design: Design,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    keep_runs: bool = False,
    on_progress: Callable[[int, int, Row | None], None] = lambda done, total, row: None,
) -> StudyOutcome:
    """Run what `out` has no completed row for, and write the tables and the plot, even if interrupted."""
    jobs, keep_runs = plan_jobs(design), keep_runs and not design.fields
    folder = Path(out).expanduser().absolute()
    _require_study_or_empty(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with own_folder(folder, "running a study"):
        write_json(folder / "study.json", design.model_dump(mode="json"))
        # Settings that come to the same run share it.
        unique = {job.key: job for job in reversed(jobs)}
        figures = {key: found for key in unique if (found := _stored_figures(folder, key, keep_runs))}
        waiting = [job for job in jobs if unique[job.key] is job and job.key not in figures]
        # Seed by seed, so that an interrupted study has something for every setting.
        waiting.sort(key=lambda job: job.seed)
        on_progress(len(figures), len(unique), None)
        try:
            with _scratch(folder) as scratch:
                runs = folder / "runs" if keep_runs else None
                if scheduler is None or not waiting:
                    finished = run_locally(waiting, workers, scratch, runs)
                else:
                    finished = run_on_cluster(waiting, scheduler, runs)
                with contextlib.closing(finished):
                    for job, found in finished:
                        stored = {"format_version": FORMAT_VERSION, "order": job.order, "figures": found}
                        if design.fields:
                            stored["arrays"] = found.pop("arrays", None)
                        write_json(_row_path(folder, job.key), stored)
                        figures[job.key] = found
                        on_progress(len(figures), len(unique), _row(job, found))
        finally:
            rows = [_row(job, figures.get(job.key, {"status": "not run"})) for job in jobs]
            summary = _write_outputs(folder, design, rows)
            if design.fields:
                done = (job for job, row in zip(jobs, rows, strict=True) if row["status"] == "completed")
                batches = ((job, read_json(_row_path(folder, job.key))["arrays"]) for job in done)
                write_data_set(folder / "fields.h5", batches)
    return StudyOutcome(folder, rows, summary)


def _require_study_or_empty(folder: Path) -> None:
    if (folder / "study.json").exists():
        read_json(folder / "study.json", FORMAT_VERSION)
    elif foreign_names(folder):
        raise RecordError(f"{folder} holds something other than a study. Choose another --out.")


@contextlib.contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    scratch = folder / ".scratch"
    scratch.mkdir(exist_ok=True)
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _row_path(folder: Path, key: str) -> Path:
    return folder / "rows" / f"{key}.json"


def _stored_figures(folder: Path, key: str, keep_runs: bool) -> Row | None:
    """Those of a completed run. A failed one is tried again, since its cause may have passed."""
    if keep_runs and not (folder / "runs" / key).exists():
        return None
    try:
        stored = read_json(_row_path(folder, key))
    except RecordError:
        return None
    check_version(stored.get("format_version"), FORMAT_VERSION, _row_path(folder, key))
    return dict(stored["figures"]) if stored["figures"]["status"] == "completed" else None


def _row(job: Job, figures: Row) -> Row:
    first = {**job.labels, "seed": job.seed}
    return {**first, **{key: value for key, value in figures.items() if key not in first}, "run": job.key}


def _write_outputs(folder: Path, design: Design, rows: list[Row]) -> list[Row]:
    from labctl.study.plots import plot_study

    summary = summarize(rows, design.factors)
    write_bytes(folder / "runs.csv", csv_bytes(rows))
    write_bytes(folder / "summary.csv", csv_bytes(summary))
    write_bytes(folder / "table.md", markdown_table(summary, design.factors).encode())
    title = f"{Path(design.procedure).stem} on {Path(design.bench).stem}, {len(design.seed_list)} seeds"
    write_bytes(folder / "study.png", plot_study(rows, design.factors, title))
    return summary
