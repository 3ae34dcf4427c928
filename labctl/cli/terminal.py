"""A run on the terminal: progress, the falling contrast, prompts, and the closing summary."""

import contextlib
import math
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from labctl import system
from labctl.cli.tables import print_rows, summary_rows
from labctl.engine.control import ABORTED_STATUS, Control
from labctl.engine.running.outcome import RunOutcome, is_fault
from labctl.errors import Aborted, InputError

_BAND_FIGURES = ("contrast", "cross_contrast", "relative_sigma", "relative_error", "jones_relative_sigma")
_NOT_LISTED = ("format_version", "status", "error", "procedure", "bench", "seed")
#: The built-in steps' figures that nobody acts on. Where one matters, a warning says so.
_DETAILS = (
    *("contrast_without_polarizers", "contrast_on_insertion", "contrast_near_crossed", "pair_contrast"),
    *("cycles", "drift_per_hour", "reduced_chi_square", "degrees_of_freedom", "model_error"),
    *("model_contradicted", "may_be_conjugated"),
)
_STATE_TEXTS = {
    "pause": "Pausing after this step ({who}).",
    "paused": "Paused, with the devices as they are. Ctrl-Z, or removing the PAUSE file, goes on.",
    "resume": "Going on ({who}).",
    "abort": "Stopping ({who}).",
}
_FIRST_CTRL_C = "Stopping after this step (Ctrl-C). Ctrl-C again stops at once."


class RunDisplay:
    """Handles a run's events. A terminal gets a moving bar; a log file gets plain lines."""

    def __init__(self, control: Control, is_verbose: bool) -> None:
        self._control, self._is_verbose = control, is_verbose
        self._console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            console=self._console,
            transient=True,
            refresh_per_second=4,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task("", total=None)
        self._label = ""
        self._has_said_stopping = False

    def __call__(self, kind: str, data: dict[str, Any]) -> None:
        # rich leaves the process when its pipe is closed, as by `| head`. The run must go on.
        with contextlib.suppress(SystemExit):
            self._show(kind, data)

    def close(self) -> None:
        with contextlib.suppress(OSError, SystemExit):
            if not self._bar.disable:
                self._bar.stop()

    def _show(self, kind: str, data: dict[str, Any]) -> None:
        say = self._console.print
        if kind == "started":
            verb = "Resuming" if data["attempt"] else "Running"
            what = "{procedure} on {bench}, seed {seed}".format(**data)
            say(f"{verb} {what}, in {shown(data['folder'])}")
            self._bar.start()
        elif kind == "step" and "/" not in data["path"]:
            self._bar.reset(self._task, description=data["name"].replace("_", " "), total=1)
        elif kind == "progress":
            if data["label"] != self._label and self._bar.disable:
                say(f"{data['label']} ...")
            self._label = data["label"]
            self._bar.update(self._task, description=self._label, completed=data["done"], total=data["total"])
        elif kind == "contrast":
            say(_contrast_line(data["iteration"], data["contrast"], self._console.encoding))
        elif kind == "log" and (self._is_verbose or not data.get("is_detail")):
            is_warning = data["level"] == "warning"
            say(
                f"warning: {data['text']}" if is_warning else data["text"],
                style="yellow" if is_warning else "",
            )
        elif kind == "state" and data["action"] in _STATE_TEXTS and not self._has_said_stopping:
            self._has_said_stopping = data["action"] == "abort"
            text = _FIRST_CTRL_C if data["who"] == "Ctrl-C" else _STATE_TEXTS[data["action"]].format(**data)
            say(text, style="bold")
        elif kind == "finished":
            self.close()
        elif kind == "prompt":
            self.close()
            threading.Thread(target=_read_answer, args=(self._control, self._bar.start), daemon=True).start()
            say(f"{data['text']} [answer, then Enter] ", style="bold")


def ask_at_terminal(control: Control, text: str) -> str:
    """Unlike `input`, it ends when the control is aborted."""

    def announce() -> None:
        print(f"{text} [then Enter] ", flush=True)
        threading.Thread(target=_read_answer, args=(control, lambda: None), daemon=True).start()

    return control.ask(text, announce)


def _read_answer(control: Control, before_answering: Callable[[], None]) -> None:
    """From the descriptor: a thread left waiting in sys.stdin would hold its lock as Python exits."""
    line = b""
    with contextlib.suppress(OSError):
        while not line.endswith(b"\n") and (byte := os.read(0, 1)):
            line += byte
    if not line:
        control.abort("the end of input, with a prompt unanswered")
        return
    with contextlib.suppress(InputError):
        before_answering()
        control.answer(line.decode(errors="replace").strip())


Start = Callable[[Control, RunDisplay], RunOutcome]


def _contrast_line(iteration: int, contrast: float | None, encoding: str) -> str:
    if contrast is None:
        return f"  iteration {iteration:>3}   contrast unknown"
    # Four marks a decade, from 1e-12.
    length = round(4 * (math.log10(min(max(contrast, 1e-12), 1.0)) + 12))
    mark = "▪" if encoding == "utf-8" else "#"
    return f"  iteration {iteration:>3}   contrast {contrast:.2e}  {mark * length}"


def shown(path: str | Path) -> str:
    """A path as one would type it here."""
    path = Path(path)
    text = str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    return system.quoted(text)


def drive(start: Start, is_verbose: bool) -> None:
    """Show a run to its end, print how it ended, and set the exit status."""
    control = Control()
    control.passes_signals_on, control.has_operator = False, os.isatty(0)
    display = RunDisplay(control, is_verbose)

    def on_interrupt(number: int, frame: object) -> None:
        # During the run the engine has Ctrl-C. After it, none may cut off the advice on how to go on.
        if control.state != "finished":
            raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, on_interrupt)
    try:
        _conclude(_show_run(start, control, display), is_verbose)
    except typer.Exit:
        if control.aborted_by == system.signal_name(signal.SIGINT):
            system.end_as_interrupted()
        raise
    finally:
        # After a stop the key may still be held down, and would print tracebacks as Python exits.
        signal.signal(signal.SIGINT, signal.SIG_IGN if control.aborted_by else previous)


def _show_run(start: Start, control: Control, display: RunDisplay) -> RunOutcome:
    try:
        return start(control, display)
    except Aborted as stop:
        print(f"aborted before the run began: {stop}", file=sys.stderr)
        raise typer.Exit(ABORTED_STATUS) from None
    finally:
        display.close()


def _conclude(outcome: RunOutcome, is_verbose: bool) -> None:
    if outcome.status == "completed":
        _print_summary(outcome, _NOT_LISTED if is_verbose else _NOT_LISTED + _DETAILS)
        return
    word = "aborted" if outcome.status == "aborted" else "error"
    is_safe = outcome.status == "aborted"
    print(f"{word}: {outcome.error}{'. The bench is in its safe state.' if is_safe else ''}", file=sys.stderr)
    command = f"labctl resume {shown(outcome.folder)}"
    if is_fault(outcome.failure):
        print(f"If the script is at fault, correct it, and then: {command} --accept script", file=sys.stderr)
    else:
        print(f"To go on: {command}", file=sys.stderr)
    raise typer.Exit(ABORTED_STATUS if outcome.status == "aborted" else 1)


def _print_summary(outcome: RunOutcome, hidden: tuple[str, ...]) -> None:
    summary = outcome.summary
    run = summary.get("run", {})
    print(f"\nCompleted in {run['duration_s']:.1f} s, with {run['frames']} frames." if run else "Completed.")
    print_rows(summary_rows(summary, hidden))
    bands = summary.get("bands")
    for label, band in (
        sorted(bands.items(), key=lambda item: item[0].zfill(9)) if isinstance(bands, dict) else ()
    ):
        figures = [
            f"{key.replace('_', ' ')} {band[key]:.3g}" for key in _BAND_FIGURES if band.get(key) is not None
        ]
        if figures:
            print(f"  {label}: {', '.join(figures)}")
    for warning in summary.get("warnings", ()):
        print(f"warning: {warning}")
    report = outcome.folder / "report.html"
    print(f"Report: {shown(report)}" if report.exists() else f"Run folder: {shown(outcome.folder)}")
