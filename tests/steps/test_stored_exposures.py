import numpy as np

from labctl import steps
from labctl.engine.runner import resume_run, run_procedure
from labctl.records.folder import RunFolder


def test_a_sum_of_frames_is_not_stored_and_a_resume_gets_the_same_one(small_bench, tmp_path):
    def procedure(lab):
        contrast = steps.measure_contrast(lab, steps.calibrate(lab), np.zeros((16, 16)), photons=1e15)
        if lab.attempt == 0:
            np.save(tmp_path / "first.npy", contrast)
            raise RuntimeError("stopped")
        lab.keep("again", contrast)

    run = RunFolder(tmp_path / "run")
    assert run_procedure(procedure, small_bench, out=run.path, report=False).status == "failed"
    names = run.frame_names()
    (step,) = [each for each in run.journal() if each["kind"] == "step_finished" and each["name"] == "expose"]
    assert len(step["result"]["dict"]["frames"]) > 1 and "arrays" not in step
    assert resume_run(run.path, procedure=procedure, report=False).status == "completed"
    assert run.frame_names() == names
    assert np.array_equal(run.load("again"), np.load(tmp_path / "first.npy"))
