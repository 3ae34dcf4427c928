"""What commit ed72556 stored opens whole in every later release. Never regenerate the archive.

It holds a run of jones-pupil, a run in two bands that used that pupil, and all their calibrations; and, under
1.0/, those that 3465acb took on such a bench. To keep it small, the pupil's maps were made 32 samples across,
and only the frames of probing are there. The makers' paths are replaced by `{folder}` or made relative.
"""

import re
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

from labctl import steps
from labctl.analysis import read_estimate
from labctl.analysis.comparing.command import compare_files
from labctl.engine.runner import run_procedure
from labctl.records.folder import RunFolder
from labctl.report import write_report
from tests.commands import labctl
from tests.steps.running import logged

EVERY_KIND = {"camera", "optics", "crossed-position", "polarized-optics", "analyzer", "jones-pupil"}
HARMLESS = "hole: {x_lambda_over_d: [2.9, 4.6]}\nlaser: {max_power_fraction: 0.9}\n"


@pytest.fixture(autouse=True)
def _unpacked(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("stored-by-1.1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    for path in tmp_path.rglob("run.json"):
        path.write_text(path.read_text().replace("{folder}", path.parents[1].as_posix()))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("name", "heading"), [("jones", "polarization aberrations"), ("bands", "980")])
def test_its_journal_its_products_and_its_report_open(name, heading):
    run = RunFolder(name)
    assert run.journal()[-1]["status"] == run.summary()["status"] == "completed"
    assert all(run.load(path.stem) is not None for path in run.path.glob("products/*.npz"))
    page = write_report(name).read_text("utf-8")
    assert heading in page and "Missing from this page" not in page


@pytest.mark.parametrize("nanometres", [980, 1000])
def test_the_frames_of_each_band_give_its_result_again(nanometres):
    labctl("regress", "bands", "--set", f"wavelength_m={nanometres}e-9", "--out", "again", "--no-report")
    stored, again = (
        read_estimate(Path(f"bands/result-{nanometres}nm.fits"))[0],
        read_estimate(Path("again"))[0],
    )
    assert np.max(np.abs(again.cross - stored.cross) / np.hypot(stored.sigma_re, stored.sigma_im)) < 0.1


def test_the_runs_that_measured_and_used_the_pupil_predict_the_field():
    labctl("model", "export", "--bench", "bench.yaml", "--measured", "bands", "--out", "model.npz")
    measured, used, exported = (
        compare_files(Path("bands"), model=Path(name)).comparison for name in ("jones", "bands", "model.npz")
    )
    assert measured.verdict == used.verdict == "agrees" and used.relative_residual < 0.15
    assert exported.relative_residual == pytest.approx(used.relative_residual, rel=0.05)


def test_its_jones_file_can_be_compared_and_named_by_a_bench():
    assert "Jyx" in labctl("compare", "jones/jones.fits", "--bench", "bench.yaml", "--out", "compared")
    Path("traced.yaml").write_text("extends: bench.yaml\noptics: {jones_pupil: jones/jones.fits}")
    assert "144 actuators" in labctl("model", "export", "--bench", "traced.yaml", "--out", "model.npz")


def usable(bench):
    lines = labctl("calibrations", "--bench", bench, "--seed", 3).splitlines()
    return {line.split()[0] for line in lines if line.endswith(" yes")}


@pytest.mark.parametrize(
    ("folder", "kinds"), [(".", EVERY_KIND), ("1.0", EVERY_KIND - {"analyzer", "jones-pupil"})]
)
def test_either_releases_calibrations_are_found_and_outlive_a_harmless_edit(monkeypatch, folder, kinds):
    monkeypatch.chdir(folder)
    Path("edited.yaml").write_text(f"extends: bench.yaml\n{HARMLESS}")
    Path("other.yaml").write_text("extends: bench.yaml\noptics: {lyot_stop: {width_m: 9.0e-3}}")
    assert usable("bench.yaml") == usable("edited.yaml") == kinds
    assert usable("other.yaml") == {"camera", "crossed-position"}

    stored = " ".join(path.name for path in Path("calibrations").glob("*/*"))
    outcome = run_procedure(
        lambda lab: steps.calibrate(lab, "optics") and None, "edited.yaml", seed=3, report=False
    )
    for kind in kinds & {"camera", "optics", "jones-pupil"}:
        assert f"{kind}.000001.{outcome.summary['calibrations'][kind]}" in stored

    for run in Path().glob("*/run.json"):
        shutil.rmtree(run.parent)
    assert (usable("bench.yaml"), usable("edited.yaml")) == (kinds, set())


def test_a_band_for_which_no_jones_pupil_is_stored_is_named():
    def procedure(lab):
        bands = steps.calibrate_bands(lab, [980e-9, 1000e-9], "optics").bands
        assert [band.jones is None for band in bands] == [False, True]

    outcome = run_procedure(procedure, "bench.yaml", seed=3, report=False)
    assert outcome.status == "completed", outcome.error
    assert len(logged(RunFolder(outcome.folder), "not measured at 980nm")) == 1


def test_a_run_that_either_release_began_takes_no_step_that_they_lacked(monkeypatch):
    monkeypatch.setattr("labctl.engine.bookkeeping.provenance.__version__", "1.0.0")
    outcome = run_procedure(
        lambda lab: steps.calibrate(lab, "pixel-gains") and None, "bench.yaml", seed=3, report=False
    )
    assert outcome.status == "completed", outcome.error
    assert "optics" in outcome.summary["calibrations"]
    assert not [each for each in outcome.summary["steps"] if re.search("check_camera|gains", each["name"])]
