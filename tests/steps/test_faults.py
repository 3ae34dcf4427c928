import re

import numpy as np
import pytest

from labctl.instrument.reduction import Probing
from tests.steps.running import BRIEF, logged, run

JAMS = "simulation.faults.analyzer_jams_after_moves"
SLIPS = {"simulation.faults.analyzer_slips": True}


@pytest.mark.parametrize(
    ("bench", "changes", "method", "cause"),
    [
        ("small", {"simulation.faults.dropouts_s": [[0, 1e6]]}, "offset", "no light: the monitor"),
        ("small", {"simulation.camera.throughput": 0}, "offset", "no light in the hole"),
        ("small-realistic", {"simulation.camera.throughput": 0}, "offset", "no light on the camera"),
        (
            "small",
            {"camera.saturation_counts": 100, "camera.min_exposure_s": 0.01},
            "offset",
            "hole is saturated",
        ),
        ("small", {JAMS: 1}, "offset", "analyzer.*reports"),
        ("small", {JAMS: 0} | SLIPS, "offset", "stuck"),
        ("small", {JAMS: 1} | SLIPS, "offset", "stuck or slipping"),
        ("small", {JAMS: 1} | SLIPS, "crossed", "stuck or slipping"),
        ("small", {JAMS: 2} | SLIPS, "offset", "stuck or slipping"),
        ("small-realistic", {JAMS: 1} | SLIPS, "offset", "stuck or slipping"),
    ],
)
def test_a_fault_stops_the_run_with_its_cause_and_no_result(tmp_path, bench, changes, method, cause):
    folder, summary = run(
        tmp_path / "run", bench, changes=changes, method=method, candidates=4, max_iterations=15, **BRIEF
    )
    assert summary["status"] == "failed"
    assert re.search(cause, summary["error"])
    assert not folder.result_path.exists()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return run(tmp_path_factory.mktemp("clean") / "run", method="offset")[0]


@pytest.mark.parametrize(
    ("start", "length", "sign"),
    [
        (0.3, 0.3, "less light than the monitor"),
        (0.5, 20.0, "the monitor read"),
        (-0.3, 30.0, "dropped out"),
    ],
)
def test_a_dropout_is_retaken_and_stays_out_of_the_fit(tmp_path, clean, start, length, sign):
    """Spells are placed in shares of a probing frame: wholly inside it, over its end, and over its start.

    The simulated laser rounds times to 1 ms, an eighth of that frame, so no spell begins so near an edge.
    """
    frame = clean.frame(clean.load("probing_offset", Probing).shots[12].exposure.frames[0])
    since_opening_s = frame.started_s - clean.frame(clean.frame_names()[0]).started_s
    spell = [since_opening_s + start * frame.exposure_s, length * frame.exposure_s]

    folder, summary = run(
        tmp_path / "run", changes={"simulation.faults.dropouts_s": [spell]}, method="offset"
    )
    assert logged(folder, sign)
    used = [name for shot in folder.load("probing_offset", Probing).shots for name in shot.exposure.frames]
    opened_s = folder.frame(folder.frame_names()[0]).started_s
    for each in map(folder.frame, sorted(used)):
        if (since_spell_s := each.started_s - opened_s - spell[0]) >= spell[1]:
            break
        assert since_spell_s <= -each.exposure_s
    assert summary["relative_error"] < 0.005
    assert np.isclose(summary["reduced_chi_square"], 1, atol=0.2)
