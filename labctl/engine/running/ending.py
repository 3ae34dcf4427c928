"""What follows a procedure: what it returned, the score against a simulator's truth, and the summary."""

from typing import Any

import numpy as np

from labctl.bench.assembly import is_simulated
from labctl.bench.settings import BenchSettings
from labctl.bench.truth import PupilTruth, Truth
from labctl.engine.bookkeeping.recorder import Recorder
from labctl.engine.resuming.history import step_times
from labctl.engine.scripting.lab import RESERVED_KEYS, KeptResult, Lab
from labctl.errors import RecordError
from labctl.records.fits import Cards
from labctl.records.folder import RunFolder
from labctl.records.frames import axis_cards, band_cards
from labctl.records.journal import Entry
from labctl.records.result import StoredTruth, write_truth


def keep_returned(lab: Lab, value: Any) -> None:
    """It becomes the product `returned`, and its plain numbers and texts join the summary."""
    if value is None:
        return
    try:
        lab.keep("returned", value)
        lab.log("What the procedure returned is kept as products/returned.npz.")
    except RecordError as error:
        lab.warn(f"What the procedure returned is not kept: {error}")
    named = value if isinstance(value, dict) else {"returned": value}
    scalars = {
        str(key): item for key, item in named.items() if isinstance(item, str | int | float | np.number)
    }
    lab.summarize(**{key: item for key, item in scalars.items() if key not in RESERVED_KEYS})


def score_against_truth(recorder: Recorder, entries: list[Entry]) -> dict[str, Any]:
    """Write truth.fits, if the bench is simulated and the procedure gave a result."""
    simulation: PupilTruth | None = recorder.bench.shared.get("simulation")
    settings = recorder.bench.settings
    # A simulator knows the truth only if every device was its own.
    if simulation is None or not is_simulated(settings):
        return {}
    scores = _score_jones(recorder.folder, simulation) if recorder.folder.jones_path.is_file() else {}
    if not any(entry["kind"] == "result" for entry in entries):
        return scores
    return merged(scores, score_results(recorder.folder, simulation, settings, recorder.cards))


def _score_jones(run: RunFolder, truth: PupilTruth) -> dict[str, Any]:
    from labctl.sensing.retrieval.jones_pupil import JonesPupil
    from labctl.sensing.retrieval.jones_terms import score_jones

    def scored(folder: RunFolder) -> dict[str, Any]:
        pupil = folder.load("jones_pupil", JonesPupil)
        return score_jones(pupil, truth.true_jones_pupil(pupil.coordinates, pupil.wavelength_m))

    bands = {label: scored(run.in_band(label)) for label in run.band_labels("jones")}
    return scored(run) | ({"bands": bands} if bands else {})


def score_results(run: RunFolder, truth: Truth, settings: BenchSettings, cards: Cards) -> dict[str, Any]:
    """Write the truth beside each result. The scores are laid out as in the summary."""
    from labctl.sensing.regression.scoring import score

    def scored(folder: RunFolder) -> dict[str, Any]:
        kept = folder.load("result", KeptResult)
        band = settings.band._replace(centre_m=kept.wavelength_m or settings.optics.wavelength_m)
        dominant, cross = truth.true_fields(kept.surface_m, True, kept.pixels, kept.at_s, band.centre_m)
        write_truth(
            folder.truth_path,
            StoredTruth(dominant, cross, kept.pixels),
            settings.camera.shape,
            {**cards, **band_cards(band)},
            axis_cards(settings.in_band(band)),
        )
        return dict(score(kept.estimate, cross, kept.pixels))

    bands = {label: scored(run.in_band(label)) for label in run.band_labels()}
    return scored(run) | ({"bands": bands} if bands else {})


def merged(summary: dict[str, Any], more: dict[str, Any]) -> dict[str, Any]:
    """Each band's figures are added to those that it has."""
    before, added = summary.get("bands"), more.get("bands")
    if not (isinstance(before, dict) and isinstance(added, dict)):
        return summary | more
    return summary | more | {"bands": before | {key: before.get(key, {}) | added[key] for key in added}}


def gather_summary(entries: list[Entry], score: dict[str, Any]) -> dict[str, Any]:
    contrasts = [entry["contrast"] for entry in entries if entry["kind"] == "contrast"]
    values: dict[str, Any] = {"contrast": contrasts[-1] if contrasts else None}
    for entry in entries:
        if entry["kind"] == "summary" and "band" in entry:
            values = merged(values, {"bands": {entry["band"]: entry["values"]}})
        elif entry["kind"] == "summary":
            values |= entry["values"]
    warnings = dict.fromkeys(entry["text"] for entry in entries if entry["kind"] == "warning")
    return {**merged(values, score), "warnings": list(warnings), "steps": step_times(entries)}
