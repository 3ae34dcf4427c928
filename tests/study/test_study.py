import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from labctl.errors import InputError, RecordError
from labctl.study.design import Design, plan_jobs, read_design
from labctl.study.launch import launch
from labctl.study.plots import plot_study
from labctl.study.runner import run_study
from labctl.study.tables import csv_bytes, markdown_table, summarize

GUESS = Path(__file__).with_name("guess.py")


def read_csv(path):
    """Every column as text, but the run's name."""
    return [row | {"run": ""} for row in csv.DictReader(path.read_text().splitlines())]


@pytest.fixture(scope="module")
def design(small_bench):
    return Design(procedure=str(GUESS), bench=str(small_bench), seeds=[3, 4], grid={"sigma": [2e-6, 1.0]})


@pytest.fixture(scope="module")
def local(design, tmp_path_factory):
    return run_study(design, tmp_path_factory.mktemp("study"), workers=2)


def test_each_run_has_its_own_seed_and_calibrations(local):
    rows = read_csv(local.folder / "runs.csv")
    assert [(row["sigma"], row["seed"]) for row in rows] == [(a, b) for a in ("2e-06", "1.0") for b in "34"]
    assert rows[0]["counts"] == rows[2]["counts"] != rows[1]["counts"]
    assert {row["found_calibrations"] for row in rows} == {"False"}
    assert [line["completed"] for line in read_csv(local.folder / "summary.csv")] == ["2", "2"]
    assert (local.folder / "study.png").read_bytes().startswith(b"\x89PNG")


def test_a_kept_run_bears_out_its_row(design, local, tmp_path):
    single = design.model_copy(update={"seeds": [3], "grid": {"sigma": [2e-6]}})
    (row,) = run_study(single, tmp_path, keep_runs=True).runs
    assert row | {"run": ""} == local.runs[0] | {"run": ""}
    truth = tmp_path / "runs" / row["run"] / "truth.fits"
    parts = np.array([fits.getdata(truth, name) for name in ("CROSS_RE", "CROSS_IM")])
    parts = parts[np.isfinite(parts)]
    assert row["relative_error"] == pytest.approx(1.0)
    assert row["error_over_sigma"] == pytest.approx(np.sqrt(np.mean(parts**2)) / 2e-6)
    assert 0 < row["within_1_sigma"] == np.mean(np.abs(parts) <= 2e-6) < 1


def test_a_dask_cluster_gives_the_same_numbers(design, local, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options, local_directory=str(tmp_path / "dask")) as cluster:
        run_study(design, tmp_path / "study", scheduler=cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == 4
    assert read_csv(tmp_path / "study" / "runs.csv") == read_csv(local.folder / "runs.csv")


def test_a_killed_study_goes_on_to_the_same_numbers(design, local, tmp_path):
    command = [sys.executable, "-m", "labctl", "study", GUESS, "--bench", design.bench, "--out", tmp_path]
    command += ["--seeds", "3-4", "--vary", "sigma=2e-6,1.0"]
    with subprocess.Popen([*command, "--workers", "1"], stdout=subprocess.PIPE, text=True) as process:
        assert any(line.startswith("[2/4]") for line in process.stdout)
        process.kill()
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "rows").glob("*.json")}
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert len(kept) >= 2 and f"of which {len(kept)} are already done" in done.stdout
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert read_csv(tmp_path / "runs.csv") == read_csv(local.folder / "runs.csv")


def test_a_failed_case_loses_no_other(design, tmp_path):
    cases = {fate: {"fate": fate} for fate in ("fail", "die", "ask", "live")}
    rows = run_study(design.model_copy(update={"seeds": 1, "grid": {}, "cases": cases}), tmp_path).runs
    assert [row["status"] for row in rows] == ["failed", "failed", "aborted", "completed"]
    for row, cause in zip(rows, ("no light", "its process died", "a prompt"), strict=False):
        assert cause in row["error"]
    assert "| die | 1 of 1 not completed |" in (tmp_path / "table.md").read_text()


def test_real_devices_are_refused_by_the_plan_and_by_the_worker(design):
    remote = {"backend": "remote", "address": "tcp://127.0.0.1:1"}
    with pytest.raises(InputError, match="never touches real devices, and the laser's"):
        plan_jobs(design.model_copy(update={"set": {"laser.device": remote}}))
    order = plan_jobs(design)[0].order
    order["bench"]["camera"]["device"] = remote
    assert "never touches real devices" in launch(order, None)["error"]


def test_a_study_file_gives_cases_over_a_grid(small_bench, tmp_path):
    (tmp_path / "base.yaml").write_text(f"extends: '{small_bench}'\nname: base\n")
    (tmp_path / "own.py").write_text(GUESS.read_text())
    (tmp_path / "study.yaml").write_text(
        "procedure: own.py\nbench: paper\nseeds: 2\nset: {sigma: 1e-5}\n"
        "cases:\n  ideal:\n  noisy: {bench: base.yaml, sigma: 2, simulation: {camera: {read_noise_e: 3}}}\n"
        "grid: {polarizer.leakage+analyzer.leakage: [1e-6, 1e-5]}\n"
    )
    design = read_design(tmp_path / "study.yaml")
    jobs = plan_jobs(design)
    assert len({job.key for job in jobs}) == 8
    first, last = jobs[0].order, jobs[-1].order
    assert (first["bench"]["name"], first["parameters"]["sigma"]) == ("paper", 1e-5)
    assert (last["bench"]["name"], last["parameters"]["sigma"], last["seed"]) == ("base", 2, 1)
    assert last["bench"]["simulation"]["camera"] == {"read_noise_e": 3}
    assert last["bench"]["polarizer"]["leakage"] == last["bench"]["analyzer"]["leakage"] == 1e-5
    (tmp_path / "own.py").write_text(GUESS.read_text() + "# edited\n")
    assert not {job.key for job in jobs} & {job.key for job in plan_jobs(design)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"sigmaa": [1]}}, "Did you mean sigma"),
        ({"grid": {"analyzer.leakage": [1e-6, 2.0]}}, "with analyzer.leakage=2.0: .*out of range"),
        ({"set": {"sigma": 1.0}}, "both varied and set"),
        ({"grid": {"seed": [1]}}, "names a column"),
        ({"seeds": 100_000}, "the limit is"),
    ],
)
def test_a_mistake_is_refused_before_any_run(design, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        run_study(design.model_copy(update=change), tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_another_folder_is_left_alone(design, tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(RecordError, match="other than a study"):
        run_study(design, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_seeds_are_gathered_without_hiding_failures():
    def row(method, error, ratio, status="completed", warnings=""):
        figures = {"relative_error": error, "error_over_sigma": ratio, "status": status, "warnings": warnings}
        return {"case": "drift", "method": method, **figures}

    rows = [row("offset", 0.01, 1.0), row("offset", 0.02, 1.0), row("offset", 0.09, 5.0, warnings="χ²")]
    rows += [row("crossed", 1.2, 2.0), row("crossed", 0.0, 0.0, "failed")]
    summary = summarize(rows, ["case", "method"])
    assert [summary[0][f"relative_error_{name}"] for name in ("median", "worst")] == [0.02, 0.09]
    assert markdown_table(summary, ["case", "method"]).splitlines()[2] == (
        "| drift | 2 % (3.00), 1 of 3 warned | 120 % (2.00), 1 of 2 not completed |"
    )
    for shown in (rows, rows[-1:]):
        assert plot_study(shown, ["case", "method"], "title").startswith(b"\x89PNG")


def test_a_missing_dask_is_named_by_a_package_that_exists(design, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install distributed"):
        run_study(design, tmp_path / "study", scheduler="tcp://127.0.0.1:8786")


def test_text_stays_text_and_numbers_stay_numbers():
    rows = [
        {"case": case, "seed": 0, "status": "completed", "@key": "-2+3", "low": -1.5, "text": "-1e-3"}
        for case in ("=1+1", "<b>*a*|\n[b](c) max_iterations")
    ]
    lines = list(csv.reader(csv_bytes(rows).decode().splitlines()))
    assert lines[0][3] == "'@key" and lines[1] == ["'=1+1", "0", "completed", "'-2+3", "-1.5", "-1e-3"]
    table = markdown_table(summarize(rows, ["case"]), ["case"]).splitlines()
    assert table[3] == r"| &lt;b&gt;\*a\*\| \[b\](c) max_iterations | - |"
    assert plot_study(rows, ["case"], r"$\frac{$").startswith(b"\x89PNG")
