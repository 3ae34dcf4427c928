"""A second mirror is guarded, recorded and put back like the first, and a senseless one is refused."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from labctl.bench.assembly import open_bench
from labctl.bench.layout.geometry import check_hole
from labctl.bench.loading import load_bench
from labctl.engine.runner import run_procedure
from labctl.errors import InputError, LimitError
from labctl.records.folder import RunFolder
from tests.engine.support import abort_at, journal, resume, write_script

TWO = Path(__file__).parents[1] / "benches" / "small-two-mirrors.yaml"

SCRIPT = """
@step
def shape(lab: Lab) -> None:
    lab.mirror.apply(np.full((16, 16), 1e-9))
    lab.second_mirror.apply(np.full((18, 18), 2e-9))

@step
def shoot(lab: Lab) -> str:
    return lab.take_frame(1e-3).name

def procedure(lab: Lab) -> None:
    shape(lab)
    lab.summarize(frames=[shoot(lab) for _ in range(3)])
"""


def test_each_has_its_own_limits_and_both_are_made_safe():
    with open_bench(load_bench(TWO)) as bench:
        bench.mirror.apply(np.full((16, 16), 400e-9))
        with pytest.raises(LimitError, match=r"second_mirror command .* second_mirror.max_stroke_m is 3e-07"):
            bench.second_mirror.apply(np.full((18, 18), 400e-9))
        with pytest.raises(LimitError, match=r"shape \(18, 18\)"):
            bench.second_mirror.apply(np.zeros((16, 16)))
        bench.second_mirror.apply(np.full((18, 18), 250e-9))
        mirrors = bench.shared["simulation"].mirrors.values()
        # A reflection doubles the path, and the wavelength is 1 µm.
        assert [each.true_phases_rad.mean() / np.pi for each in mirrors] == pytest.approx([1.6, 1.0])
    assert not any(each.true_phases_rad.any() for each in mirrors)


def test_frames_name_both_commands_even_after_a_resume(tmp_path):
    outcome = run_procedure(write_script(tmp_path, SCRIPT), TWO, out=tmp_path / "run", **abort_at("frame", 1))
    assert outcome.status == "aborted"
    run = RunFolder(outcome.folder)
    header = fits.getheader(run.frames_path / resume(run.path).summary["frames"][-1])
    assert np.array_equal(run.surface_m(header["DMCMDID"]), np.full((16, 16), 1e-9))
    assert np.array_equal(run.surface_m(header["DM2CMDID"]), np.full((18, 18), 2e-9))
    assert fits.getval(run.surface_path(header["DM2CMDID"]), "C2CDX_M") == 1100e-6
    commands = [each for each in journal(run.path) if each.get("role") == "second_mirror"]
    assert [each["details"]["command_id"] for each in commands] == [header["DM2CMDID"]] * 2


def test_a_script_that_wants_one_is_told_where_to_add_it(small_bench, tmp_path):
    outcome = run_procedure(write_script(tmp_path, SCRIPT), small_bench, out=tmp_path / "run", report=False)
    assert "Add a `second_mirror` section" in outcome.error


OWN = {"backend": "python", "file": __file__, "class": "Mirror"}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"second_mirror.distance_m": None}, "distance_m"),
        ({"second_mirror.distance_m": 0.0}, "in the plane of the first"),
        ({"second_mirror.distance_m": 300.0}, "distance_m"),
        ({"second_mirror.distance_m": 3e-4}, "distance_m: it comes to .* in metres"),
        ({"second_mirror.pitch_m": 1e-4}, "second_mirror.pitch_m: it comes to"),
        ({"second_mirror.dead_actuators": [[18, 0]]}, "off the mirror"),
        ({"mirror.device": OWN, "second_mirror.device": OWN}, "both would drive one mirror"),
        ({"devices.second_mirror": OWN}, "both a section and a further device"),
    ],
)
def test_one_that_makes_no_sense_is_refused_with_the_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        check_hole(load_bench(TWO, changes))


def test_a_further_device_may_still_bear_the_name(small_bench, tmp_path):
    (tmp_path / "own.py").write_text("class Held:\n def make_safe(self): pass\n def park(self): return 7\n")
    held = {"backend": "python", "file": tmp_path / "own.py", "class": "Held"}
    with open_bench(load_bench(small_bench, {"devices.second_mirror": held})) as bench:
        assert (bench.devices["second_mirror"].park(), bench.second_mirror) == (7, None)
