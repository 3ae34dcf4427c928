"""What follows a procedure: the score against a simulator's truth, and the summary."""

from typing import Any

from labctl.bench.assembly import is_simulated
from labctl.bench.truth import Truth
from labctl.engine.history import step_times
from labctl.engine.lab import KeptResult
from labctl.engine.recorder import Recorder
from labctl.records.frames import axis_cards
from labctl.records.journal import Entry
from labctl.records.result import StoredTruth, write_truth


def score_against_truth(recorder: Recorder, entries: list[Entry]) -> dict[str, Any]:
    """Write truth.fits, if the bench is simulated and the procedure gave a result."""
    simulation: Truth | None = recorder.bench.shared.get("simulation")
    settings = recorder.bench.settings
    # A simulator knows the truth only if every device was its own.
    if simulation is None or not is_simulated(settings):
        return {}
    if not any(entry["kind"] == "result" for entry in entries):
        return {}
    from labctl.sensing.regression.scoring import score

    kept = recorder.folder.load("result", KeptResult)
    dominant, cross = simulation.true_fields(kept.surface_m, True, kept.pixels, kept.at_s)
    truth = StoredTruth(dominant, cross, kept.pixels)
    write_truth(
        recorder.folder.truth_path, truth, settings.camera.shape, recorder.cards, axis_cards(settings)
    )
    return dict(score(kept.estimate, cross, kept.pixels))


def gather_summary(entries: list[Entry], score: dict[str, Any]) -> dict[str, Any]:
    contrasts = [entry["contrast"] for entry in entries if entry["kind"] == "contrast"]
    values: dict[str, Any] = {"contrast": contrasts[-1] if contrasts else None}
    for entry in entries:
        if entry["kind"] == "summary":
            values |= entry["values"]
    warnings = dict.fromkeys(entry["text"] for entry in entries if entry["kind"] == "warning")
    return {**values, **score, "warnings": list(warnings), "steps": step_times(entries)}
