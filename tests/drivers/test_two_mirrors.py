"""A second mirror on the emulators: the other half of a Boston controller, an ALPAO, or a server's."""

import json

import numpy as np
import pytest

from labctl.bench.assembly import open_bench
from labctl.bench.backend import mirror_drive
from labctl.bench.checking.survey import check_devices
from labctl.bench.loading import load_bench
from labctl.errors import DeviceError
from labctl.remote import Client
from labctl.remote.view.page_server import server_state
from tests.drivers.rigs import PAIRED, SMALL, served, with_device
from tests.remote.served import Served

TWO = PAIRED | {"second_mirror": PAIRED["second_mirror"] | {"actuators_across": 18}}
FIRST_M, SECOND_M = (1e-10 * np.arange(across**2.0).reshape(across, across) for across in (16, 18))


def assert_shapes(rack, first_m, second_m):
    for mirror, surface_m in zip(rack.mirrors.values(), (first_m, second_m), strict=True):
        np.testing.assert_allclose(mirror.surface_m, surface_m, rtol=0, atol=1e-15)


@pytest.mark.parametrize("make", ["boston", "alpao"])
def test_each_keeps_its_shape_while_the_other_moves_and_a_fault_flattens_both(rig, make):
    rack, settings = rig(overrides=TWO, mirror=make, timeout_s=None)
    assert (settings.mirror.device.serial == settings.second_mirror.device.serial) == (make == "boston")
    with open_bench(settings) as bench:
        assert bench.warnings == []
        bench.second_mirror.apply(SECOND_M)
        assert_shapes(rack, 0, SECOND_M)
        bench.mirror.apply(FIRST_M)
        assert_shapes(rack, FIRST_M, SECOND_M)
        rack.mirror.error_codes = [12]
        with pytest.raises(DeviceError, match="is in its safe state"):
            bench.mirror.apply(-FIRST_M)
        assert_shapes(rack, 0, 0)


@pytest.mark.parametrize(
    ("make", "keys", "words"),
    [
        ("boston", {"first_channel": 100}, "share channel 100"),
        ("boston", {"full_scale_v": 300}, "differ in `full_scale_v`"),
        ("alpao", {}, "is the mirror already"),
    ],
)
def test_one_that_would_get_the_other_s_commands_is_refused(rig, make, keys, words):
    _, settings = rig(overrides=TWO, mirror=make, timeout_s=None)
    wrong = with_device(settings, "second_mirror", serial=settings.mirror.device.serial, **keys)
    (finding,) = (each for each in check_devices(wrong) if each.role == "second_mirror")
    assert not finding.is_ok and words in finding.text


def test_a_server_may_have_the_second_alone(tmp_path):
    two = SMALL.with_name("small-two-mirrors.yaml")
    with Served(tmp_path, "--only", "second_mirror", bench=two) as far:
        remote = {"backend": "remote", "address": far.address, "timeout_s": 60.0, "lease_s": 60.0}
        with open_bench(load_bench(two, {"second_mirror.device": remote})) as bench, far.client() as client:
            bench.second_mirror.apply(SECOND_M)
            assert np.array_equal(client.snapshot()["second_surface_m"], SECOND_M)
            assert client.snapshot()["surface_m"] is None


def test_a_server_lends_both_and_shows_both(rig, tmp_path):
    rack, settings = rig(overrides=TWO, timeout_s=None)
    mirrors = {role: each.model_dump(mode="json") for role, each in settings.mirrors.items()}
    (tmp_path / "far.yaml").write_text(json.dumps({"extends": str(SMALL), **mirrors}))
    with served(tmp_path, tmp_path / "far.yaml") as near, Client(near.mirror.device.address) as client:
        assert np.array_equal(mirror_drive(near.second_mirror).flat, rack.mirrors["second_mirror"].flat)
        with open_bench(near) as bench:
            bench.second_mirror.apply(SECOND_M)
            assert_shapes(rack, 0, SECOND_M)
            assert np.array_equal(client.second_mirror.read_surface_m(), SECOND_M)
            page = server_state(client)
            assert page["surfaces_nm"]["second_mirror"]["rows"] == 18
            assert page["devices"]["second_mirror"] == {"peak_m": SECOND_M.max()}
        assert_shapes(rack, 0, 0)
