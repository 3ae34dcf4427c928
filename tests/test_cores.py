import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from labctl import cores
from labctl.cores import sharing_cores, side_by_side
from labctl.engine.runner import run_procedure
from labctl.records.codec import read_tree
from labctl.system import THREAD_VARIABLES


@pytest.fixture
def _two_free_cores(monkeypatch):
    monkeypatch.setattr(cores, "core_count", lambda: 2)
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def threads_used():
    return set(side_by_side(lambda _: threading.current_thread(), range(4)))


@pytest.mark.usefixtures("_two_free_cores")
def test_work_goes_side_by_side_and_comes_back_in_order():
    meeting = threading.Barrier(2, timeout=60)

    def square(number):
        meeting.wait()
        return sum(side_by_side(lambda _: number, range(number)))

    with sharing_cores():
        assert side_by_side(square, range(4)) == [0, 1, 4, 9]
        with pytest.raises(ZeroDivisionError):
            side_by_side(lambda number: 1 / number, [1, 0])
    assert threads_used() == {threading.current_thread()}


@pytest.mark.usefixtures("_two_free_cores")
def test_blas_has_one_thread_meanwhile_and_gets_its_own_back():
    with sharing_cores(), threadpool_limits(2, "blas"):
        before = blas_threads()
        with sharing_cores():
            assert blas_threads() <= {1}
        assert blas_threads() == before


@pytest.mark.usefixtures("_two_free_cores")
def test_an_operators_choice_of_threads_stands(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with sharing_cores():
        assert threads_used() == {threading.current_thread()}


def test_a_calibration_in_a_band_is_the_same_on_any_number_of_cores(small_bench, tmp_path, request):
    def calibrated(name):
        changes = {"optics.bandwidth": 0.03, "calibration.folder": str(tmp_path / f"{name}-store")}
        bench = small_bench.with_name("small-realistic.yaml")
        outcome = run_procedure("optics", bench, overrides=changes, seed=1, out=tmp_path / name, report=False)
        assert outcome.status == "completed"
        (stored,) = (tmp_path / f"{name}-store").rglob("optics.*.npz")
        return read_tree(stored)[1]

    alone = calibrated("alone")
    request.getfixturevalue("_two_free_cores")
    assert alone
    np.testing.assert_equal(calibrated("shared"), alone)
