import json
import shutil

import numpy as np
import pytest
import yaml
from astropy.io import fits

from labctl.analysis import Flag, read_estimate
from labctl.bench.loading import load_bench
from labctl.errors import InputError
from labctl.instrument.nominal import matrix_model
from labctl.optics.propagation import centred_grid
from labctl.records.folder import RunFolder
from tests.commands import labctl


@pytest.fixture(scope="module")
def run(tmp_path_factory, small_bench):
    folder = tmp_path_factory.mktemp("runs") / "run"
    labctl(
        "run",
        "cross-polarization",
        "--bench",
        small_bench,
        "--out",
        folder,
        "--set",
        "method=both",
        "--no-report",
    )
    return folder


def again(run, out, *options):
    labctl("regress", run, "--out", out, "--no-report", *options)
    return read_estimate(out)[0], json.loads((out / "summary.json").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def extended(folder, bench, **changes):
    (folder / "other.yaml").write_text(yaml.safe_dump({"extends": str(bench), **changes}))
    return folder / "other.yaml"


def test_the_raw_frames_give_the_result_again_and_the_run_is_left_alone(run, tmp_path):
    before = contents(run)
    estimate, summary = again(run, tmp_path / "out")
    np.testing.assert_allclose(estimate.cross, read_estimate(run)[0].cross, rtol=1e-6)
    assert summary["relative_error"] < 0.01
    with pytest.raises(InputError, match="inside the run"):
        again(run, run / "again")
    assert contents(run) == before


def test_it_is_the_frames_that_are_read(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "copy")
    name = RunFolder(copy).load("probing_offset")["shots"][-1]["exposure"]["frames"][0]
    with fits.open(copy / "frames" / name, mode="update") as frame:
        frame[0].data[3, 3] = 2.1e9
    assert np.count_nonzero(again(copy, tmp_path / "out")[0].flags & Flag.SATURATED) == 1


def test_other_settings_and_other_models_are_used(run, tmp_path, small_bench):
    crossed = ("--set", "method=crossed")
    assert again(run, tmp_path / "a", *crossed)[1]["relative_error"] < 0.02
    labctl("model", "export", "--bench", small_bench, "--out", tmp_path / "model.npz")
    assert again(run, tmp_path / "b", *crossed, "--model", tmp_path / "model.npz")[1]["relative_error"] < 0.02
    wrong = extended(tmp_path, small_bench, optics={"lyot_stop": {"width_m": 8e-3}})
    assert again(run, tmp_path / "c", *crossed, "--bench", wrong)[1]["model_contradicted"]
    assert again(run, tmp_path / "d", *crossed, "--set", "leakage=5e-5")[1]["relative_error"] > 0.02
    assert again(run, tmp_path / "f", "--set", "analyzer_sense=x-to-y")[1]["model_contradicted"]
    with pytest.raises(InputError, match="actuators_across"):
        again(run, tmp_path / "e", "--bench", "paper")


def test_compare_accepts_the_truth_and_the_other_method_and_rejects_a_model_without_the_speckles(
    run, tmp_path, small_bench
):
    again(run, tmp_path / "crossed", "--set", "method=crossed")
    assert "fields agree" in labctl("compare", run, run / "truth.fits")
    assert "fields agree" in labctl("compare", run, tmp_path / "crossed")
    assert "fields disagree" in labctl("compare", tmp_path / "crossed", "--bench", small_bench)


def test_whole_detector_files_serve_as_model_and_truth_and_compare_accepts_them(tmp_path, small_bench):
    """The files have the form in which the paper's author gives his."""
    settings = load_bench(small_bench)
    model, shape, generator = matrix_model(settings), settings.camera.shape, np.random.default_rng(0)
    for name, matrix, contrast in (("x", model.dominant, 1e-6), ("y", model.cross, 1e-11)):
        whole, speckles = np.zeros((*shape, 256), complex), np.zeros(shape, complex)
        whole[*model.pixels.T] = matrix
        field = model.dominant @ (generator.normal(size=(256, 2)) @ [1, 1j])
        speckles[*model.pixels.T] = field * np.sqrt(contrast / np.mean(np.abs(field) ** 2))
        np.save(tmp_path / f"d{name}.npy", whole.reshape(-1, 256))
        np.save(tmp_path / f"s{name}.npy", speckles)
    files = {"dominant": "dx.npy", "cross": "dy.npy"}
    added = {"dominant": "sx.npy", "cross": "sy.npy", "dominant_contrast": 0, "cross_contrast": 0}
    bench = extended(tmp_path, small_bench, model=files, simulation={"model": files, "speckles": added})
    labctl("run", "cross-polarization", "--bench", bench, "--out", tmp_path / "run", "--no-report")
    assert "fields agree" in labctl(
        "compare", tmp_path / "run", "--bench", bench, "--speckles", tmp_path / "sy.npy"
    )
    assert "fields disagree" in labctl("compare", tmp_path / "run", "--bench", bench)


def test_a_ray_tracers_jones_pupil_sets_the_cross_field(tmp_path, small_bench):
    """A cross term that is linear in y scales each actuator's light by its height in the beam."""
    jones = np.zeros((2, 2, 40, 30), complex)
    jones[0, 0] = jones[1, 1] = 1
    jones[1, 0] = 1e-3j * centred_grid(40, 1 / 40)[:, None]
    jones *= 0.9 * np.exp(0.7j)
    fits.writeto(tmp_path / "pupil.fits", np.array([jones.real, jones.imag]))
    model = matrix_model(load_bench(extended(tmp_path, small_bench, optics={"jones_pupil": "pupil.fits"})))
    ratios = (
        np.sum(model.dominant.conj() * model.cross, axis=0) / np.sum(np.abs(model.dominant) ** 2, axis=0)
    ).reshape(16, 16)
    expected = 1e-3 * centred_grid(16, 1 / 16)[:, None] * np.ones(16)
    np.testing.assert_allclose(ratios.imag[4:12, 4:12], expected[4:12, 4:12], atol=1e-7)


def test_a_runs_frames_listed_by_hand_with_its_bench_give_its_field(run, tmp_path, small_bench):
    folder, lines = RunFolder(run), ["file,command,analyzer_deg,power_w"]
    probing = folder.load("probing_offset")
    np.save(tmp_path / "hole.npy", probing["surface_m"])
    for number, shot in enumerate(probing["shots"]):
        np.save(tmp_path / f"{number}.npy", shot["exposure"]["surface_m"])
        for name in shot["exposure"]["frames"]:
            frame = folder.frame(name)
            lines.append(
                f"{run / 'frames' / name},{number}.npy,{90 + shot['analyzer_angle_deg']},{frame.power_w}"
            )
    (tmp_path / "log.csv").write_text("\n".join(lines))
    settings = [
        f"hole_command={tmp_path / 'hole.npy'}",
        "bias_counts=0",
        "read_noise_e=0",
        f"first_pixel={list(frame.region[:2])}",
    ]
    estimate, _ = again(
        tmp_path / "log.csv",
        tmp_path / "out",
        "--bench",
        small_bench,
        *(f"--set={each}" for each in settings),
    )
    difference = estimate.cross - read_estimate(run)[0].cross
    assert np.linalg.norm(difference) < 0.005 * np.linalg.norm(estimate.cross)
    assert "fields disagree" in labctl("compare", tmp_path / "out", "--bench", small_bench)


def test_regress_and_compare_open_a_pack_as_it_is(run, small_bench, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(run, "run")
    labctl("pack", "run")
    labctl("regress", "run.zip", "--out", "again", "--no-report")
    cross = read_estimate("run")[0].cross
    for source in ("again", "run.zip", "run.zip/result.fits"):
        assert np.allclose(read_estimate(source)[0].cross, cross, rtol=1e-6, atol=0)
    assert json.loads((tmp_path / "again/run.json").read_text())["source"]["path"].endswith("run.zip")
    for other in (["--bench", small_bench], ["again"]):
        assert labctl("compare", "run.zip", *other) == labctl("compare", "run", *other)
    assert labctl("compare", "again", "run.zip") == labctl("compare", "again", "run")
