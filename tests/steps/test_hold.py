"""The procedure hold, on a small bench whose star drifts fast, so that few looks are needed."""

import numpy as np
import pytest

from labctl.engine.control import Control
from labctl.engine.runner import resume_run
from labctl.report.contents import Contents
from labctl.report.sections.digging import points_of
from labctl.report.sections.hold import hold_section
from labctl_simulators.bench import SimulatedBench
from labctl_simulators.randomness import random_direction
from tests.steps.running import run

PER_HOUR = 1.5


@pytest.fixture(scope="module")
def hold(tmp_path_factory):
    shared = {
        "calibration.folder": str(tmp_path_factory.mktemp("calibrations")),
        "simulation.drift.pointing_lambda_over_d_per_hour": PER_HOUR,
        "simulation.drift.contrast_per_hour": 2e-8,
        "simulation.drift.jitter_lambda_over_d": 0.002,
    }

    def held(out, changes=None, bench="small-laboratory", **given):
        given = {"max_iterations": 5, "interval_s": 20, "tolerance": 20, "hours": 0.25} | given
        return run(out, bench, "hold", changes=shared | (changes or {}), **given)

    return held


def at_look(number, action):
    """A watcher that acts once, when that many looks are done."""
    labels = []

    def on_event(kind, data):
        if kind == "progress" and data["label"] == "Holding the hole":
            labels.append(data)
            if len(labels) == number:
                action()

    return on_event


def test_the_drift_is_measured_and_the_hole_held_with_few_probes(hold, tmp_path):
    folder, summary = hold(tmp_path)
    looks = folder.load_all("hold_look")
    assert summary["hold_kept"] and not summary["warnings"]
    assert (
        max(look["contrast"] for look in looks) == summary["hold_worst_contrast"] < 20 * summary["contrast"]
    )
    assert summary["unheld_contrast"] > 10 * summary["hold_worst_contrast"]
    truth = random_direction(0, "pointing", PER_HOUR * summary["hold_hours"])
    assert looks[-1]["star_lambda_over_d"] == pytest.approx(truth, abs=0.04)
    start = next(entry["n"] for entry in folder.journal() if entry.get("name") == "_look")
    probed = [
        e for e in folder.journal()[start:] if e["kind"] == "frame" and e["purpose"] == "pairwise probe"
    ]
    assert 0 < summary["hold_probes"] <= len(probed) < 2 * len(looks)
    report = Contents(folder.path)
    assert f"{len(looks)} looks" in hold_section(report)
    assert len(points_of(report)) == len(folder.load("hole")["history"])


def test_two_mirrors_hold_a_hole_all_round_whichever_way_the_first_lies(hold, tmp_path):
    turned = {"simulation.mirror.orientation": "rotate-90"}
    given = {"hours": 0.08, "interval_s": 12, "max_iterations": 12, "tolerance": 8}
    folder, summary = hold(tmp_path, turned, "small-all-round", **given)
    assert summary["hold_kept"] and summary["hold_probes"]
    assert summary["unheld_contrast"] > 10 * summary["hold_worst_contrast"]
    truth = random_direction(0, "pointing", PER_HOUR * summary["hold_hours"])
    assert folder.load("hold_look")["star_lambda_over_d"] == pytest.approx(truth, abs=0.04)


def test_a_stopped_hold_is_plotted_and_its_resume_finds_the_star_again(hold, tmp_path):
    control = Control()
    folder, summary = hold(tmp_path, control=control, on_event=at_look(40, control.abort))
    assert (summary["status"], summary["hold_kept"]) == ("aborted", False)
    assert "40 looks" in hold_section(Contents(folder.path))
    before = folder.load_all("hold_look")
    # The simulated star starts afresh, and so jumps back by all that it had drifted.
    summary = resume_run(folder.path, report=False).summary
    looks = folder.load_all("hold_look")
    assert summary["status"] == "completed" and looks[:40] == before
    assert np.all(np.diff([look["time_s"] for look in looks]) > 0)
    assert np.hypot(*before[-1]["star_lambda_over_d"]) > 0.3 > 5 * np.hypot(*looks[40]["star_lambda_over_d"])
    assert looks[40]["contrast"] > summary["hold_limit"] > looks[-1]["contrast"]
    assert not summary["hold_kept"] and "brighter than" in summary["warnings"][0]


def test_a_pause_between_looks_is_heeded_at_once(hold, tmp_path):
    control = Control()
    pause = at_look(1, control.pause)

    def on_event(kind, data):
        pause(kind, data)
        if kind == "state" and data["action"] == "paused":
            control.resume()

    folder, summary = hold(tmp_path, control=control, on_event=on_event, hours=0.01)
    asked, paused, _ = (entry["time_s"] for entry in folder.journal() if entry["kind"] == "control")
    assert paused == asked and summary["hold_hours"] >= 0.01


def test_a_tilt_that_uses_up_the_stroke_ends_the_hold(hold, tmp_path):
    _, summary = hold(tmp_path, {"mirror.max_stroke_m": 120e-9}, hours=2, interval_s=60)
    assert summary["status"] == "completed" and not summary["hold_kept"]
    assert summary["hold_hours"] < 1
    assert "the mirror is at its limits" in summary["warnings"][0]


def test_a_blocked_beam_does_not_pass_for_a_dark_hole(hold, tmp_path, monkeypatch):
    def block():
        monkeypatch.setattr(SimulatedBench, "_image_w", lambda *given: np.zeros(given[-1][2:]))

    folder, summary = hold(tmp_path, on_event=at_look(2, block), hours=0.03)
    assert summary["status"] == "failed" and "the star is lost" in summary["error"]
    assert len(folder.load_all("hold_look")) == 2
    monkeypatch.undo()
    assert resume_run(folder.path, report=False).summary["hold_hours"] >= 0.03


def test_speckles_that_ignore_the_mirror_are_not_steered_by(tmp_path):
    changes = {"simulation.drift.contrast_per_hour": 4e-9, "simulation.speckles.dominant_contrast": 1e-4}
    folder, summary = run(
        tmp_path, "small", "hold", changes=changes, hours=0.2, tolerance=4, target_contrast=1e-9
    )
    assert "the star is not steered" in summary["warnings"][0]
    assert summary["hold_kept"] and summary["hold_probes"] and summary["star_drift_lambda_over_d"] is None
    assert hold_section(Contents(folder.path))
