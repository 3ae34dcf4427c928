import numpy as np
import pytest

from labctl.engine.control import Control
from labctl.engine.runner import resume_run
from labctl.errors import InputError
from labctl.instrument.reduction import Probing
from labctl.steps import Hole
from labctl.steps.hole import efc_loop
from tests.steps.running import BRIEF, logged, run

#: Error / σ over the small bench's 49 pixels is 0.76 ± 0.11 for `offset`, and 0.92 ± 0.11 for `crossed`.
COVERED = pytest.approx(0.85, abs=0.65)


def test_the_papers_bench_at_full_size(tmp_path):
    folder, summary = run(tmp_path / "run", "paper", seed=11)
    dominant, cross, pixels = folder.truth()
    assert len(pixels) == 441
    assert np.mean(abs(dominant) ** 2) <= 1e-10
    assert 0.5e-11 < np.mean(abs(cross) ** 2) < 2e-11
    assert summary["method"] == "crossed"
    assert summary["relative_error"] <= 0.01
    assert 0.82 < summary["error_over_sigma"] < 1.18
    assert summary["warnings"] == []
    assert len(folder.load("probing_crossed", Probing).shots) == 4


def test_both_methods_agree_and_offset_is_the_result(tmp_path):
    folder, summary = run(tmp_path / "run", method="both", candidates=20)
    assert summary["method"] == "offset"
    assert summary["relative_error"] <= 0.005
    assert summary["methods_relative_difference"] < 0.012
    assert summary["methods_difference_over_sigma"] == COVERED

    shots = folder.load("probing_offset", Probing).shots
    inner, outer = summary["offset_angles_deg"]
    stops = list(dict.fromkeys((shot.hole, shot.analyzer_angle_deg) for shot in shots))
    there_and_back = [outer, inner, 0, -inner, -outer, -outer, -inner, inner, outer]
    assert [angle for _, angle in stops[:9]] == there_and_back


def measured_both_ways(folder, changes, target_contrast):
    _, summary = run(
        folder / "run",
        changes=changes,
        method="both",
        candidates=12,
        probes=4,
        target_contrast=target_contrast,
        max_iterations=150,
        pairs=3,
    )
    assert summary["target_reached"]
    assert summary["relative_error"] < 0.01
    assert summary["methods_difference_over_sigma"] == COVERED
    return summary


@pytest.mark.parametrize(
    "changes",
    [
        {"analyzer.sense": "x-to-y", "analyzer.crossed_deg": -20, "polarizer.aligned_deg": 33},
        {"mirror.surface": "face-sheet", "mirror.influence": "gaussian", "mirror.orientation": "transpose"},
        {"mirror.dead_actuators": [[7, 7]], "mirror.tied_actuators": [[[3, 3], [3, 4]]]},
    ],
)
def test_other_benches_give_the_right_answer_too(tmp_path, changes):
    assert measured_both_ways(tmp_path, changes, target_contrast=1e-9)["error_over_sigma"] == COVERED


def test_a_half_annulus_across_a_diffraction_spike_is_measured_right(tmp_path):
    """Digging it can stall near 1e-9. The error bars are cautious in a brighter hole: 0.7 ± 0.15."""
    hole = {"shape": "half-annulus", "radius_lambda_over_d": [3.5, 5], "direction_deg": 200}
    assert 0.15 < measured_both_ways(tmp_path, {"hole": hole}, target_contrast=5e-9)["error_over_sigma"] < 1.5


def test_a_hole_on_both_sides_of_the_star_is_dug_as_far_as_one_mirror_can(tmp_path):
    changes = {
        "hole": {"shape": "annulus", "radius_lambda_over_d": [5, 6]},
        "simulation.speckles.dominant_contrast": 0,
        "simulation.aberrations.phase_rms_rad": 0.2,
        "optics.occulter.width_m": 200e-6,
        "optics.lyot_stop.width_m": 4e-3,
    }
    folder, summary = run(tmp_path / "run", procedure="dark-hole", changes=changes, max_iterations=6)
    assert summary["contrast"] < folder.load("hole", Hole).history[0].contrast / 10


def test_two_probes_that_leave_mirror_images_earn_another(tmp_path):
    folder, summary = run(tmp_path / "run", probes=2, candidates=6, photons=1e13)
    assert logged(folder, "two solutions")
    assert len(folder.load("probing_crossed", Probing).shots) > 3
    assert summary["error_over_sigma"] < 1.5


def test_an_angle_error_is_never_a_quiet_wrong_answer(tmp_path):
    changes = {"simulation.stages.max_zero_error_deg": 0.2}
    _, summary = run(tmp_path / "run", changes=changes, candidates=12)
    assert summary["relative_error"] > 0.05
    assert summary["model_contradicted"]
    assert any("contradict the model" in text for text in summary["warnings"])


def test_a_missed_target_is_said_plainly(tmp_path):
    _, summary = run(tmp_path / "run", procedure="dark-hole", target_contrast=1e-13)
    assert summary["status"] == "completed"
    assert not summary["target_reached"]
    assert "missed its target" in summary["warnings"][0]


def test_a_step_that_makes_the_hole_worse_is_taken_back(tmp_path):
    changes = {"simulation.mirror.gain_scatter": 0.3}
    folder, summary = run(
        tmp_path / "run", procedure="dark-hole", changes=changes, regularisation=-9, max_iterations=12
    )
    hole = folder.load("hole", Hole)
    assert not all(step.is_kept for step in hole.history)
    assert summary["contrast"] == min(step.contrast for step in hole.history)
    assert logged(folder, "taking the step back")


def test_a_step_that_saturates_the_dimmest_frame_is_taken_back_and_the_run_resumes(tmp_path, monkeypatch):
    control, correction = Control(), efc_loop.correction

    def wild_at_first(instrument, controller, surface_m, field, regularisation):
        factor = 100 if regularisation == -4 and not surface_m.any() else 1
        return correction(instrument, controller, surface_m, factor * field, regularisation)

    def stop_later(kind, data):
        if kind == "contrast" and data["iteration"] == 2:
            control.abort()

    monkeypatch.setattr(efc_loop, "correction", wild_at_first)
    changes = {"camera.saturation_counts": 5e4}
    folder, summary = run(
        tmp_path / "run", procedure="dark-hole", changes=changes, on_event=stop_later, control=control
    )
    assert summary["status"] == "aborted", summary["error"]
    assert logged(folder, "it saturates the camera")
    assert resume_run(folder.path, report=False).summary["target_reached"]


def test_a_hole_that_leaves_the_camera_little_room_gets_weaker_probes(tmp_path):
    # The dimmest frame has 2,100 counts in the hole's brightest pixel, and up to 5,000 with a probe.
    folder, summary = run(tmp_path / "run", procedure="dark-hole", changes={"camera.saturation_counts": 3300})
    assert logged(folder, "taking a weaker one")
    assert summary["target_reached"]


def test_a_run_starts_from_an_earlier_hole(tmp_path):
    run(tmp_path / "first", procedure="dark-hole")
    folder, summary = run(tmp_path / "second", procedure="dark-hole", start_from=tmp_path / "first")
    assert len(folder.load("hole", Hole).history) == 1
    assert summary["target_reached"]
    with pytest.raises(InputError, match="does not suit this mirror"):
        run(tmp_path / "third", "paper", "dark-hole", start_from=tmp_path / "first")
    assert not (tmp_path / "third").exists()


def test_more_probes_than_candidates_is_refused(tmp_path):
    with pytest.raises(InputError, match="must not exceed candidates"):
        run(tmp_path / "run", probes=5, candidates=4)


def test_a_bright_companion_has_its_true_contrast(tmp_path):
    companion = {"contrast": 3e-9, "x_lambda_over_d": 3.7, "y_lambda_over_d": 4.1}
    changes = {"simulation.companion": companion}
    _, summary = run(
        tmp_path / "run", changes=changes, method="offset", split=True, target_contrast=1.5e-9, **BRIEF
    )
    # It scatters by 0.2 %.
    assert summary["companion_contrast"] == pytest.approx(3e-9, rel=0.012)
    assert summary["companion_sigma"] < 1e-10


def test_a_users_script_measures_the_hole_that_it_dug(tmp_path):
    script = tmp_path / "keeps.py"
    script.write_text(
        "from labctl import steps\n"
        "def procedure(lab):\n"
        "    calibration = steps.calibrate(lab)\n"
        "    hole = steps.dig_dark_hole(lab, calibration, steps.Digging(1e-8))\n"
        "    lab.summarize(later=steps.measure_contrast(lab, calibration, hole.surface_m).mean())\n"
    )
    _, summary = run(tmp_path / "run", procedure=script)
    assert summary["later"] == pytest.approx(summary["contrast"], rel=0.05)
