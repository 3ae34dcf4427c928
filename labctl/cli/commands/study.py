"""`labctl study`."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labctl.cli.commands import app
from labctl.errors import InputError

if TYPE_CHECKING:
    from labctl.study.design import Design
    from labctl.study.runner import StudyOutcome

_HEADINGS = {
    "completed": "completed",
    "warned": "warned",
    "contrast_median": "contrast",
    "relative_error_median": "error",
    "relative_error_worst": "worst",
    "error_over_sigma_rms": "error/sigma",
    "within_1_sigma": "within 1 sigma",
}


@app.command()
def study(
    subject: Annotated[
        str, typer.Argument(metavar="PROCEDURE_OR_FILE", help="A procedure, or a study file (.yaml).")
    ],
    out: Annotated[Path, typer.Option(help="The study's folder. The same one again goes on.")] = Path(
        "study"
    ),
    bench: Annotated[str | None, typer.Option(help="A simulated bench: a built-in name or a file.")] = None,
    seeds: Annotated[
        str | None, typer.Option(help="How many (10), a range (5-9) or a list (1,4,7). By default, 3.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=A,B,...", help="A parameter, or a bench key with dots. Repeatable."),
    ] = None,
    assignments: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Likewise, for every run.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes. By default, one a core.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    keep_runs: Annotated[
        bool, typer.Option("--keep-runs", help="Keep each run's folder and report.")
    ] = False,
    fields: Annotated[
        bool,
        typer.Option("--fields", help="With dark-hole: no frames, but true fields in fields.h5."),
    ] = False,
) -> None:
    """Learn what accuracy to expect: run a procedure on simulated benches, over seeds and settings.

    Each run is a fresh process with one BLAS thread and no stored calibrations, so its numbers do not depend
    on where it runs, given the same processor and libraries. If any fails, the others go on, and the status
    is 1.
    """
    from labctl.engine.control import ABORTED_STATUS
    from labctl.study.runner import run_study

    design = _design(subject, bench, seeds, vary or [], assignments or [])
    design = design.model_copy(update={"fields": fields or design.fields})

    def show(done: int, total: int, row: dict[str, Any] | None) -> None:
        line = f"{total} {'batches' if design.fields else 'runs'}, of which {done} are already done."
        if row is not None:
            line = f"[{done}/{total}] {_describe(row, design.factors)}"
        print(line, flush=True)

    try:
        outcome = run_study(
            design, out, workers=workers, scheduler=scheduler, keep_runs=keep_runs, on_progress=show
        )
    except KeyboardInterrupt:
        print(f"aborted: finished runs are kept in {out}. The same command goes on.", file=sys.stderr)
        raise typer.Exit(ABORTED_STATUS) from None
    _conclude(outcome, design, out)


def _design(
    subject: str, bench: str | None, seeds: str | None, vary: list[str], fixed: list[str]
) -> "Design":
    from labctl.cli.assignments import parse_assignments, parse_value, split_assignments
    from labctl.files.checked import validated
    from labctl.study.design import Design, read_design

    data: dict[str, Any] = {"procedure": subject, "set": {}, "grid": {}}
    if Path(subject).suffix.lower() in (".yaml", ".yml"):
        data = read_design(Path(subject)).model_dump()
    elif bench is None:
        raise InputError("a study needs a bench. Add, for example, --bench realistic.")
    if bench is not None:
        data["bench"] = bench
    if seeds is not None:
        data["seeds"] = _seeds(seeds)
    values = parse_assignments(fixed)
    grid = {name: parse_value(f"[{text}]") for name, text in split_assignments(vary).items()}
    # The command line wins over the file, whichever of the two varies a name.
    data["set"] = {name: value for name, value in data["set"].items() if name not in grid} | values
    data["grid"] = {name: value for name, value in data["grid"].items() if name not in values} | grid
    return validated(Design, data, "the study")


def _seeds(text: str) -> int | list[int]:
    if re.fullmatch(r"\d{1,9}", text):
        return int(text)
    if span := re.fullmatch(r"(\d{1,5})-(\d{1,5})", text):
        return list(range(int(span[1]), int(span[2]) + 1))
    if re.fullmatch(r"(\d{1,18},)+\d{0,18}", text):
        return [int(seed) for seed in text.split(",") if seed]
    raise InputError(f"--seeds {text}: give how many (10), a range (5-9) or a list (1,4,7).")


def _describe(row: dict[str, Any], factors: list[str]) -> str:
    setting = " ".join(f"{name}={row[name]}" for name in [*factors, "seed"])
    if row["status"] != "completed":
        return f"{setting}: {row['status']}: {row['error']}"
    if row.get("relative_error") is None:
        return f"{setting}: completed"
    return f"{setting}: error {row['relative_error']:.2%}{', with a warning' if row['warnings'] else ''}"


def _conclude(outcome: "StudyOutcome", design: "Design", out: Path) -> None:
    from labctl.cli.tables import format_table

    factors = design.factors
    columns = [name for name in _HEADINGS if any(line[name] is not None for line in outcome.summary)]
    rows = [
        [*(str(line[factor]) for factor in factors), *(_cell(line, name) for name in columns)]
        for line in outcome.summary
    ]
    print("\n" + format_table([*factors, *(_HEADINGS[name] for name in columns)], rows))
    print(f"\nIn {out}: {'fields.h5, ' * design.fields}study.png, summary.csv, runs.csv, table.md")
    if failed := [row for row in outcome.runs if row["status"] != "completed"]:
        print(
            f"error: {len(failed)} of {len(outcome.runs)} runs did not complete; runs.csv has each cause, "
            f"and the same command tries them again.\nThe first: {_describe(failed[0], factors)}",
            file=sys.stderr,
        )
        raise typer.Exit(1)


def _cell(line: dict[str, Any], name: str) -> object:
    if name == "completed":
        return f"{line[name]}/{line['runs']}"
    is_share = name.startswith(("relative_error", "within")) and line[name] is not None
    return f"{100 * line[name]:.3g} %" if is_share else line[name]
