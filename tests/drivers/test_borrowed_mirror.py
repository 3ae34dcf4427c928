"""A mirror with ranges of its own, borrowed from another computer's server."""

import json

import numpy as np
import pytest

from labctl.bench.assembly import open_bench
from labctl.bench.layout.geometry import live_actuators
from labctl.bench.limits import project_onto_limits
from labctl.bench.loading import load_bench
from labctl.remote import Client
from labctl.remote.direct import ServedDevices
from tests.drivers.rigs import SMALL, served


def test_a_client_keeps_to_the_ranges_that_only_the_server_has_files_for(rig, tmp_path):
    rack, _ = rig(timeout_s=None)
    rack.mirror.gain_m[[0, 5], [9, 6]] = 1e-11, 5e-10
    device = rack.mirror.device_section(tmp_path / "weak") | {"max_neighbour_difference_v": 25.0}
    (tmp_path / "far.yaml").write_text(json.dumps({"extends": str(SMALL), "mirror": {"device": device}}))
    far = load_bench(tmp_path / "far.yaml").mirror
    wanted_m = np.random.default_rng(0).uniform(-2e-7, 2e-7, (16, 16))

    with served(tmp_path, tmp_path / "far.yaml") as borrowed:
        remote = borrowed.mirror.device.model_dump()
        near = load_bench(SMALL, {"mirror.device": remote, "mirror.max_stroke_m": 6e-7})
        with open_bench(near) as bench, Client(remote["address"], timeout_s=60) as client:
            surface_m = project_onto_limits(wanted_m, near.mirror)
            bench.mirror.apply(surface_m)
            (warning,) = bench.warnings
            as_shown = ServedDevices(client).settings().mirror
            np.testing.assert_array_equal(project_onto_limits(wanted_m, as_shown), surface_m)
        np.testing.assert_array_equal(live_actuators(near.mirror), live_actuators(far))
    assert surface_m == pytest.approx(project_onto_limits(wanted_m, far), abs=1e-15)
    assert abs(surface_m[0, 9]) < 2e-9 < abs(wanted_m[0, 9])
    assert "mirror.max_stroke_m: 5e-07" in warning
