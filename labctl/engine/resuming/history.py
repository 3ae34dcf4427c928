"""What a journal means for a resume: what to replay, and the state to go back to.

The end of each step is a checkpoint. An attempt's work after its last checkpoint is dropped and done again.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, NamedTuple

from labctl.records.journal import Entry

#: What a procedure adds to the summary and the products.
NOTE_KINDS = frozenset({"warning", "summary", "contrast", "result", "product"})


class Cue(NamedTuple):
    """One thing that the procedure did, and must do again in the same order."""

    #: A finished step, a step to go into again, or a device call made between steps.
    kind: Literal["finished", "entered", "call"]
    name: str
    entry: Entry
    #: For a call, its position among the entry's calls.
    position: int = 0


@dataclass
class History:
    cues: list[Cue] = field(default_factory=list)
    #: The entries that still stand, up to the last checkpoint.
    entries: list[Entry] = field(default_factory=list)
    #: Warnings about the resumes themselves, which stand whatever became of their attempts.
    cautions: list[str] = field(default_factory=list)
    attempt: int = 0
    last_time_s: float | None = None
    #: Spent by all attempts so far.
    bench_time_s: float = 0.0
    #: Whether the last attempt failed. One that was cut off may be resumed by a server, unasked.
    has_failed: bool = False
    #: Names of frames: those that could not be light, and the one that shows the camera's black level.
    broken_frames: list[str] = field(default_factory=list)
    bias_frame: str | None = None

    @property
    def checkpoint(self) -> Entry | None:
        return self.entries[-1] if self.entries else None


def read_history(journal: list[Entry]) -> History:
    """The history that the next attempt starts from."""
    standing: list[Entry] = []
    for entry in journal:
        if entry["kind"] == "resumed":
            _drop_after_checkpoint(standing)
        elif entry["kind"] == "finished" and entry.get("rewind_to") is not None:
            standing = [each for each in standing if each["n"] <= entry["rewind_to"]]
        elif entry["kind"] in ("step_started", "step_finished", *NOTE_KINDS):
            standing.append(entry)
    _drop_after_checkpoint(standing)
    return History(
        cues=_cues(standing),
        entries=standing,
        cautions=[entry["text"] for entry in journal if entry["kind"] == "caution"],
        attempt=1 + sum(entry["kind"] == "resumed" for entry in journal),
        last_time_s=journal[-1]["time_s"] if journal else None,
        bench_time_s=sum(
            later["time_s"] - entry["time_s"]
            for entry, later in pairwise(journal)
            if later["kind"] != "resumed"
        ),
        has_failed=bool(journal) and journal[-1].get("status") == "failed",
        broken_frames=[entry["name"] for entry in journal if entry["kind"] == "broken_frame"],
        bias_frame=next((entry["name"] for entry in journal[::-1] if entry["kind"] == "bias_frame"), None),
    )


def _drop_after_checkpoint(entries: list[Entry]) -> None:
    while entries and entries[-1]["kind"] != "step_finished":
        entries.pop()


def _cues(entries: list[Entry]) -> list[Cue]:
    cues: list[Cue] = []
    places: dict[int, int] = {}
    for entry in entries:
        if entry["kind"] == "step_started":
            calls = enumerate(entry.get("calls", ()))
            cues += [Cue("call", call["name"], entry, position) for position, call in calls]
            places[entry["n"]] = len(cues)
            cues.append(Cue("entered", entry["name"], entry))
        elif entry["kind"] == "step_finished":
            cues[places[entry["started"]] :] = [Cue("finished", entry["name"], entry)]
    return cues


def step_times(entries: list[Entry]) -> list[dict[str, Any]]:
    """Calls and total times of the steps at each place in the nesting, in order of first start."""
    starts = {entry["n"]: entry for entry in entries if entry["kind"] == "step_started"}
    totals = {
        start["path"]: {"name": start["path"], "calls": 0, "duration_s": 0.0, "bench_time_s": 0.0}
        for start in starts.values()
    }
    for end in entries:
        if end["kind"] == "step_finished":
            start = starts[end["started"]]
            total = totals[start["path"]]
            total["calls"] += 1
            total["duration_s"] = round(total["duration_s"] + end["elapsed_s"] - start["elapsed_s"], 4)
            total["bench_time_s"] = round(total["bench_time_s"] + end["time_s"] - start["time_s"], 4)
    return [total for total in totals.values() if total["calls"]]
