"""Polarizers that cannot leave the beam."""

import pytest
from astropy.io import fits

from labctl.bench.assembly import open_bench
from labctl.bench.checking.conformance import checks
from labctl.bench.checking.survey import check_devices
from labctl.bench.loading import load_bench
from labctl.errors import InputError, LimitError
from tests.drivers.rigs import emulated
from tests.steps.running import run

FIXED = {"polarizer.fixed": True, "analyzer.fixed": True}
ROTATOR = """
class Rotator:
    at_deg = 0.0
    def rotate(self, angle_deg): self.at_deg = angle_deg
    def angle_deg(self): return self.at_deg
    def home(self): self.at_deg = 0.0
    def make_safe(self): pass
"""


def test_the_guard_knows_that_a_bare_rotator_is_in_the_beam(small_bench, tmp_path):
    (tmp_path / "own.py").write_text(ROTATOR)
    own = {"backend": "python", "file": tmp_path / "own.py", "class": "Rotator"}
    with open_bench(load_bench(small_bench, FIXED | {"analyzer.device": own})) as bench:
        with pytest.raises(LimitError, match="fixed in the beam"):
            bench.analyzer.set_inserted(False)
        assert bench.laser.allowed_power_fraction() == 0.1
        bench.analyzer.rotate(90.0)
        bench.laser.set_power(1.0)
        # One that says that it is out is believed.
        bench.shared["simulation"].polarizer.set_inserted(False)
        assert (bench.polarizer.is_inserted(), bench.laser.power_fraction()) == (False, 0.1)


def test_a_paired_stage_says_so_by_its_inserter_and_conforms(tmp_path):
    with emulated(tmp_path, FIXED) as (_, settings):
        stages = {
            role: getattr(settings, role).model_copy(update={"fixed": False})
            for role in ("polarizer", "analyzer")
        }
        settings = settings.model_copy(update=stages)
        assert sum("fixed in the beam" in each.text for each in check_devices(settings)) == 2
        with open_bench(settings) as bench:
            possible = [check for check in checks() if not check.lacking(bench)]
            assert len(checks()) - len(possible) == 3
            for check in possible:
                check.run(bench)


@pytest.mark.parametrize("changes", [FIXED, {"polarizer.fixed": True}])
def test_the_main_procedure_never_takes_them_out_and_is_accurate(tmp_path, changes):
    folder, summary = run(tmp_path, changes=changes)
    headers = [fits.getheader(folder.frames_path / name) for name in folder.frame_names()]
    assert all(header["POLIN"] and header["ANAIN"] for header in headers)
    assert headers[0]["ANACMD"] - headers[0]["POLCMD"] == 180
    assert summary["target_reached"] and "contrast_without_polarizers" not in summary
    # Error / σ over 49 pixels scatters by 0.07.
    assert 0.55 < summary["error_over_sigma"] < 1.5 and summary["relative_sigma"] < 0.015


def test_what_needs_them_out_is_refused_before_the_run(tmp_path):
    with pytest.raises(InputError, match="one is fixed"):
        run(tmp_path, changes=FIXED, split=True)
