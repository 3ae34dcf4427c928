"""Start a run, or finish one that was stopped."""

import contextlib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from labctl.bench.assembly import Bench
from labctl.bench.backend import require_tunable
from labctl.bench.layout.geometry import check_hole
from labctl.bench.loading import load_bench
from labctl.bench.settings import BenchSettings
from labctl.engine.bookkeeping.folders import DEFAULT_PARENT, complete_folder, create_folder, require_unused
from labctl.engine.bookkeeping.provenance import Plan, describe_run, source_name
from labctl.engine.bookkeeping.recorder import OnEvent, emit
from labctl.engine.control import Control
from labctl.engine.resuming.history import History, read_history
from labctl.engine.resuming.inputs import plan_resume
from labctl.engine.running.attempt import Attempt
from labctl.engine.running.outcome import RunOutcome
from labctl.engine.running.ownership import own_bench, own_folder
from labctl.engine.running.signals import PAUSE_FILE
from labctl.engine.scripting.scripts import Procedure, load_script
from labctl.errors import InputError, LabctlError
from labctl.files.faults import describe_fault
from labctl.records.atomic import write_bytes
from labctl.records.folder import RunFolder
from labctl.records.journal import Journal, read_journal
from labctl.records.logbook import annotate, checked_tags
from labctl.records.pack import require_folder
from labctl.report.writing import try_report
from labctl.system import user_name
from labctl.version import __version__

__all__ = ["RunOutcome", "plan_run", "resume_run", "run_procedure"]


def plan_run(
    procedure: Procedure,
    settings: BenchSettings | str | Path,
    *,
    parameters: Mapping[str, Any] | None = None,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Plan:
    """Every check that needs no device. Raises InputError."""
    if seed is not None and not 0 <= seed < 2**63:
        raise InputError(f"the seed {seed} is out of range. Give a whole number from 0 to 2**63 - 1.")
    script = load_script(procedure)
    source = None
    if not isinstance(settings, BenchSettings):
        source, settings = source_name(settings), load_bench(settings, overrides)
    elif overrides:
        raise InputError("overrides apply to a bench file, and not to settings that are already loaded.")
    values = script.validate(settings, parameters)
    check_hole(settings)
    if settings.filter:
        require_tunable(settings, [settings.optics.wavelength_m])
    if script.check is not None:
        try:
            script.check(settings.model_copy(update={"simulation": {}}), dict(values))
        except LabctlError:
            raise
        except Exception as error:
            raise InputError(describe_fault(error, script.path)) from error
    return Plan(
        script=script,
        settings=settings,
        parameters=values,
        seed=int(seed or 0),
        bench_source=source,
        bench_overrides=overrides or {},
        parameters_set=tuple(parameters or ()),
    )


def run_procedure(
    procedure: Procedure,
    settings: BenchSettings | str | Path,
    *,
    parameters: Mapping[str, Any] | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    tags: Collection[str] = (),
    note: str = "",
    control: Control | None = None,
    on_event: OnEvent | None = None,
    bench: Bench | None = None,
    on_bench: Callable[[Bench], None] | None = None,
    is_owned: bool = False,
    who: str = "local",
    report: bool = True,
    handle_signals: bool = True,
) -> RunOutcome:
    """Run a built-in procedure, a script or a function, on a bench's settings, file or name.

    Raises LabctlError if the run cannot begin; after that, the outcome says how it ended. `overrides` has
    dotted bench keys. `on_event(kind, data)` is told of the run's events; it blocks the run, and its
    exceptions are ignored. In the main thread, a signal is passed on once the bench is safe.
    """
    # `bench` is an open bench that the caller owns. It is left open, in its safe state. Otherwise the run
    # opens one, shows it to `on_bench`, and takes the bench's lock unless it `is_owned` already.
    plan = plan_run(procedure, settings, parameters=parameters, seed=seed, overrides=overrides)
    path = None if out is None else Path(out).expanduser()
    require_unused(path or DEFAULT_PARENT / "new")
    tags = checked_tags(tags)
    description = describe_run(plan, who)
    with contextlib.ExitStack() as held:

        def open_records() -> tuple[RunFolder, Journal]:
            folder = create_folder(path, description, plan.script.source, held)
            annotate(folder.path, user_name() if who == "local" else who, note, tags)
            return folder, Journal(folder.journal_path, read_journal(folder.journal_path))

        if bench is None and not is_owned:
            held.enter_context(own_bench(plan.settings, f"running {plan.script.name}"))
        attempt = Attempt(
            plan,
            description,
            History(),
            open_records,
            control=control or Control(),
            on_event=on_event,
            who=who,
            on_bench=on_bench,
        )
        return attempt.run(bench, report, handle_signals)


def resume_run(
    folder: str | Path,
    *,
    settings: BenchSettings | str | Path | None = None,
    accept: Collection[str] = (),
    procedure: Procedure | None = None,
    control: Control | None = None,
    on_event: OnEvent | None = None,
    bench: Bench | None = None,
    on_bench: Callable[[Bench], None] | None = None,
    is_owned: bool = False,
    who: str = "local",
    report: bool = True,
    handle_signals: bool = True,
) -> RunOutcome:
    """Finish a run that crashed, failed or was aborted. A completed one only gets a missing report.

    `settings` stands in for a bench file that has moved, and `procedure` for a script or a function.
    `accept` names device options that may differ, or "script".
    """
    require_folder(Path(folder).expanduser())
    run = RunFolder(Path(folder).expanduser().absolute())
    description = run.description()
    summary = run.summary()
    if summary.get("status") == "completed":
        return _already_completed(run, summary, report, on_event)
    with contextlib.ExitStack() as held:
        held.enter_context(own_folder(run.path, "resuming it"))
        content = read_journal(run.journal_path)
        resume = plan_resume(run, bench.settings if bench else settings, accept, procedure, content.entries)
        plan, correction = resume.plan, resume.correction

        def open_records() -> tuple[RunFolder, Journal]:
            for stale in (run.summary_path, run.report_path, run.path / PAUSE_FILE):
                stale.unlink(missing_ok=True)
            complete_folder(run, plan.script.source)
            if correction:
                write_bytes(run.path / correction["copy"], plan.script.source)
            return run, Journal(run.journal_path, content)

        if bench is None and not is_owned:
            held.enter_context(own_bench(plan.settings, f"resuming {run.path}"))
        history = read_history(content.entries)
        attempt = Attempt(
            plan,
            description,
            history,
            open_records,
            control=control or Control(),
            on_event=on_event,
            who=who,
            on_bench=on_bench,
        )
        attempt.opening = {"accepted": resume.accepted, "torn": content.torn[:2000].decode(errors="replace")}
        if correction:
            attempt.opening["correction"] = correction
            attempt.cautions.append(
                f"The script was corrected during the run, as in {correction['copy']}. Up to the last step "
                "that had finished, the results are those of the script before."
            )
        if (first := description["versions"]["labctl"]) != __version__:
            attempt.cautions.append(f"The run began with labctl {first} and went on with {__version__}.")
        return attempt.run(bench, report, handle_signals)


def _already_completed(
    run: RunFolder, summary: dict[str, Any], report: bool, on_event: OnEvent | None
) -> RunOutcome:
    if report and not run.report_path.exists():
        try_report(run, summary)
    emit(on_event, "finished", folder=str(run.path), status="completed", error=None, summary=summary)
    return RunOutcome(run.path, "completed", summary, None)
