"""`labctl study --fields`."""

import json

import h5py
import numpy as np
import pytest

from labctl.bench.assembly import open_bench
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.errors import InputError
from labctl.study import design as designing
from labctl.study.design import Design, plan_jobs
from labctl.study.runner import run_study
from tests.commands import labctl

CROSS = "simulation.speckles.cross_contrast"


def read(folder):
    with h5py.File(folder / "fields.h5") as file:
        return {
            json.loads(group.attrs["labels"])[CROSS]: {name: values[()] for name, values in group.items()}
            for group in file.values()
        }


@pytest.fixture(scope="module")
def drawn(small_bench, tmp_path_factory):
    out = tmp_path_factory.mktemp("draws")
    options = ("--seeds", "7,3,5", "--vary", f"{CROSS}=1e-11,4e-9", "--set", "target_contrast=1e-9")
    labctl("study", "dark-hole", "--fields", "--bench", small_bench, "--out", out, *options)
    return read(out)


def test_a_draw_s_fields_are_what_its_bench_s_camera_sees_in_its_hole(drawn, small_bench):
    draws, settings = drawn[4e-9], load_bench(small_bench, {CROSS: 4e-9})
    assert draws["seed"].tolist() == [7, 3, 5] and (draws["contrast"] <= 1e-9).all()
    assert np.mean(abs(draws["cross"]) ** 2) > 100 * np.mean(abs(drawn[1e-11]["cross"]) ** 2)
    assert draws["lambda_over_d"] == pytest.approx((draws["pixels"] - (24, 28)) / 3)
    with open_bench(settings, seed=3) as bench:
        bench.mirror.apply(draws["surface_m"][1])
        bench.polarizer.set_inserted(True)
        bench.laser.set_power(0.1)
        bench.laser.set_emission(True)
        counts = bench.camera.expose(10.0, Region(0, 0, 48, 56)).counts[*draws["pixels"].T]
        peak = 10.0 * bench.monitor.read_power_w() * settings.camera.peak_electrons_per_joule
    expected = peak * (abs(draws["dominant"][1]) ** 2 + abs(draws["cross"][1]) ** 2)
    assert (abs(counts - expected) < 6 * np.sqrt(expected) + 1e-3 * expected).all()


def test_batches_on_a_cluster_give_the_same_file_and_are_not_drawn_twice(
    drawn, small_bench, tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(designing, "DRAWS_IN_A_JOB", 2)
    values = {"seeds": [7, 3], "grid": {CROSS: [4e-9]}, "set": {"target_contrast": 1e-9}}
    design = Design(procedure="dark-hole", bench=str(small_bench), fields=True, **values)
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options, local_directory=str(tmp_path / "dask")) as cluster:
        for seeds in ([7, 3], [7, 3, 5]):
            more = design.model_copy(update={"seeds": seeds})
            run_study(more, tmp_path / "study", scheduler=cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == 2
    np.testing.assert_equal(read(tmp_path / "study"), {4e-9: drawn[4e-9]})


@pytest.mark.parametrize(("procedure", "given"), [("cross-polarization", {}), ("dark-hole", {"split": True})])
def test_what_a_draw_would_ignore_is_refused(small_bench, procedure, given):
    with pytest.raises(InputError, match="Give the procedure dark-hole"):
        plan_jobs(Design(procedure=procedure, bench=str(small_bench), fields=True, set=given))
