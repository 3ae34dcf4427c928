import numpy as np
import pytest

from benchmarks.hcipy_bench import HcipyBench
from labctl.bench.clock import SimulatedClock
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.instrument.nominal import nominal_model
from labctl_simulators.bench import SimulatedBench

CIRCULAR = {
    "optics.aperture.shape": "circle",
    "optics.occulter.shape": "circle",
    "optics.lyot_stop": {"shape": "circle", "width_m": 7e-3, "edge_m": 1e-3},
    "hole": {"shape": "half-annulus", "radius_lambda_over_d": [3, 6], "direction_deg": 30},
}
SHEET = {"mirror.surface": "face-sheet", "mirror.influence": "gaussian"}
COMMAND_RAD = 0.3 * np.random.default_rng(0).standard_normal(256)


def error(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


@pytest.mark.parametrize("changes", [{}, CIRCULAR, SHEET, CIRCULAR | SHEET])
def test_both_fields_agree(witness, small_bench, changes):
    settings = load_bench(small_bench, changes)
    model = nominal_model(settings)
    bench = HcipyBench(witness("hcipy"), settings)
    theirs = bench.fields(bench.mirror_field(COMMAND_RAD))[:, *model.pixels.T]
    # HCIPy samples the occulter twice as finely, which is all the difference.
    for ours, expected in zip(model.fields(COMMAND_RAD), theirs, strict=True):
        assert error(ours, expected) < 1e-3


@pytest.mark.parametrize(("first_deg", "from_crossed_deg"), [(0, 0), (0, 0.06), (0, -5.7), (0.4, 0), (0, 90)])
def test_the_simulated_camera_sees_what_leaky_polarizers_pass(
    witness, small_bench, first_deg, from_crossed_deg
):
    settings = load_bench(small_bench, {"simulation.speckles": {"dominant_contrast": 0, "cross_contrast": 0}})
    bench = SimulatedBench(settings, 0, SimulatedClock())
    bench.mirror.apply(COMMAND_RAD.reshape(16, 16) * 1e-6 / (4 * np.pi))
    for stage, angle_deg in ((bench.polarizer, first_deg), (bench.analyzer, 90 + from_crossed_deg)):
        stage.set_inserted(True)
        stage.rotate(angle_deg)
    bench.laser.set_power(1.0)
    bench.laser.set_emission(True)
    # The analyzer's pass axis turns from y towards x.
    angles_rad = np.radians([first_deg, 90 - from_crossed_deg])
    theirs = HcipyBench(witness("hcipy"), settings)
    expected = theirs.through_polarizers(theirs.mirror_field(COMMAND_RAD), *angles_rad, 2.5e-6)
    photons = 1e9 / expected.max()
    exposure_s = photons / settings.camera.peak_electrons_per_joule / bench.monitor.read_power_w()
    counts = bench.camera.expose(exposure_s, Region(0, 0, *settings.camera.shape)).counts
    away_from_occulter = np.s_[33:, 37:]
    assert error(counts[away_from_occulter] / photons, expected[away_from_occulter]) < 2e-3
