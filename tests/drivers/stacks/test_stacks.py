"""What changes when other programs share the devices: through shared memory, and through catkit2."""

import contextlib
import threading

import numpy as np
import pytest
import yaml

from labctl.bench.assembly import open_bench
from labctl.bench.checking.conformance import checks
from labctl.bench.checking.survey import check_devices
from labctl.bench.devices import Region
from labctl.engine.running.ending import score_results
from labctl.errors import Aborted, DeviceError, InputError, LimitError, UnsafeError
from labctl_drivers.links.shared_memory import SharedStream
from labctl_simulators.emulators.truth import EmulatedTruth
from tests.drivers.rigs import FILTERED, PAIRED, wait_until
from tests.drivers.stacks.image_streams import Image
from tests.drivers.stacks.laboratories import STAND_IN
from tests.drivers.test_indi import FreeCamera
from tests.steps.running import run

WHOLE = Region(0, 0, 48, 56)
FLAT, OTHER, OURS = 0, 1, 2
#: No two actuators are alike, so any turn or shift would show.
RAMP_M = 1e-10 * np.arange(256.0).reshape(16, 16)
SOON = {"timeout_s": 1.0}


@pytest.fixture(params=["shared-memory", "catkit2"])
def laboratory(request, start):
    return start(request.param)


@pytest.fixture
def opened(stack):
    """opened(laboratory, ROLE=keys) -> the bench, with the laser on."""

    def open_lit(laboratory, **devices):
        stack.enter_context(contextlib.suppress(UnsafeError))
        bench = stack.enter_context(open_bench(laboratory.settings(**devices)))
        bench.laser.set_power(0.05)
        bench.laser.set_emission(True)
        return bench

    return open_lit


def is_near(one_m, other_m):
    return np.allclose(one_m, other_m, rtol=0, atol=1e-12)


def test_the_conformance_suite_passes(start):
    for kind, overrides, others in (("shared-memory", {}, ()), ("catkit2", FILTERED, ("filter",))):
        with open_bench(start(kind, overrides | PAIRED).settings()) as bench:
            for check in checks(("second_mirror", *others)):
                assert not check.lacking(bench)
                check.run(bench)


def test_the_main_procedure_is_accurate(laboratory, tmp_path):
    (path := tmp_path / "bench.yaml").write_text(yaml.safe_dump(laboratory.bench))
    folder, summary = run(tmp_path / "run", path, check_polarizers=False)
    truth = EmulatedTruth(laboratory.bench["name"], folder.journal_path.stat().st_mtime)
    scores = score_results(folder, truth, laboratory.settings(), {})
    assert summary["target_reached"]
    # Error / σ over 49 pixels scatters by 0.07.
    assert 0.55 < scores["error_over_sigma"] < 1.5
    assert summary["relative_sigma"] < 0.015


def test_only_our_channel_is_written_and_the_safe_state_says_what_it_leaves(laboratory, opened):
    laboratory.write_channel(OTHER, RAMP_M.T)
    laboratory.write_channel(OURS, RAMP_M / 5)
    bench = opened(laboratory)
    said = " ".join(bench.warnings)
    assert f"{laboratory.channels[OTHER]} (up to 25.5 nm)" in said and "erased up to 5.1 nm" in said
    bench.mirror.apply(RAMP_M)
    assert is_near(laboratory.surface_m, RAMP_M + RAMP_M.T)
    assert bench.make_safe() == []
    assert is_near(laboratory.surface_m, RAMP_M.T)
    assert is_near(laboratory.channel_m(FLAT), laboratory.flat_m)


@pytest.mark.parametrize("kind", ["shared-memory", "catkit2"])
def test_two_mirrors_keep_their_own_shapes_and_are_not_taken_for_other_programs(start, opened, kind):
    laboratory = start(kind, PAIRED)
    bench = opened(laboratory)

    def true_m():
        # A reflection doubles the path, and the wavelength is 1 µm.
        return [each.true_phases_rad * 1e-6 / (4 * np.pi) for each in laboratory.path.bench.mirrors.values()]

    bench.mirror.apply(RAMP_M)
    bench.second_mirror.apply(-RAMP_M.T)
    bench.camera.expose(1e-3, WHOLE)
    assert is_near(true_m(), [RAMP_M.ravel(), -RAMP_M.T.ravel()])
    bench.mirror.make_safe()
    assert is_near(true_m(), [np.zeros(256), -RAMP_M.T.ravel()])
    laboratory.write_channel(OTHER, 0 * RAMP_M)
    with pytest.raises(DeviceError, match=r"another program wrote.*is in its safe state"):
        bench.camera.expose(1e-3, WHOLE)
    assert is_near(true_m(), 0)


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        ("shared-memory", {"stream": "dm00disp"}, "is the mirror already"),
        ("catkit2", {"mirror_index": 1, "timeout_s": 9}, "is the mirror already"),
        ("catkit2", {"channel": "spare"}, "take one `channel`"),
    ],
)
def test_a_second_mirror_that_would_undo_the_first_is_refused(start, opened, kind, keys, words):
    with pytest.raises(DeviceError, match=f"second_mirror: .*{words}"):
        opened(start(kind, PAIRED), second_mirror=keys)


def test_the_check_claims_no_interlock_and_no_flat_that_it_cannot_see(start):
    said = {each.role: each.text for each in check_devices(start("catkit2").settings())}
    assert said["laser"].endswith("no interlock can be read")
    assert said["mirror"].endswith("labctl's channel is at zero")


def test_a_request_that_hangs_holds_up_no_stop(start, opened, stack):
    laboratory = start("catkit2")
    bench, freed = opened(laboratory), threading.Event()
    stack.callback(freed.set)
    laboratory.services["camera"].get_property = lambda name: [bench.emergency_stop(), freed.wait()]
    with pytest.raises(Aborted):
        bench.camera.expose(1e-3, WHOLE)
    assert not laboratory.number("nkt", "emission")


@pytest.mark.parametrize(("share", "words"), [(0.6, "from flat"), (np.nan, "NaN"), (None, "neighbours")])
def test_the_guard_judges_the_total(laboratory, opened, share, words):
    bench = opened(laboratory, mirror=SOON)
    limits, surface_m = bench.settings.mirror, np.zeros((16, 16))
    if share is None:
        surface_m[3, 4] = 0.3 * limits.max_neighbour_difference_m
        surface_m[3, 5] = -surface_m[3, 4]
    else:
        surface_m += 0.6 * limits.max_stroke_m
    bench.mirror.apply(surface_m)
    bench.mirror.make_safe()
    laboratory.write_channel(OTHER, surface_m * (np.nan if words == "NaN" else 1.0))
    with pytest.raises(DeviceError, match="another program wrote"):
        bench.mirror.apply(surface_m)
    with pytest.raises(LimitError, match=words):
        bench.mirror.apply(surface_m)
    assert not laboratory.channel_m(OURS).any()


@pytest.mark.parametrize("channel", [FLAT, OTHER, OURS])
def test_no_frame_is_used_after_another_program_moved_the_mirror_even_back(laboratory, opened, channel):
    bench = opened(laboratory)
    bench.mirror.apply(RAMP_M)
    before_m = laboratory.channel_m(channel)
    laboratory.write_channel(channel, before_m + RAMP_M)
    laboratory.write_channel(channel, before_m)
    with pytest.raises(DeviceError, match=f"wrote to {laboratory.channels[channel]};.*is in its safe state"):
        bench.camera.expose(1e-3, WHOLE)
    assert not bench.laser.is_emitting() and is_near(laboratory.surface_m, 0)


def test_a_mirror_that_does_not_follow_is_given_up_and_not_called_safe(laboratory, opened):
    bench = opened(laboratory, mirror=SOON)
    with laboratory.lock:
        laboratory.is_summing = False
    with pytest.raises(DeviceError, match=r"did not follow.*NOT confirmed for: mirror"):
        bench.mirror.apply(RAMP_M)
    assert not laboratory.channel_m(OURS).any()


def test_the_safe_state_reaches_a_mirror_whose_streams_were_made_anew(laboratory, opened):
    bench = opened(laboratory)
    bench.mirror.apply(RAMP_M)
    laboratory.restart_mirror()
    with pytest.raises(DeviceError, match=r"anew.*is in its safe state"):
        bench.mirror.apply(2 * RAMP_M)
    assert not laboratory.channel_m(OURS).any() and is_near(laboratory.surface_m, 0)


@pytest.mark.parametrize("latency_s", [0.0, 0.03])
def test_no_frame_has_the_old_light_or_the_old_exposure_time(laboratory, opened, latency_s):
    laboratory.latency_s = latency_s
    # A busy computer adds to the true latency.
    bench = opened(laboratory, camera={"latency_s": 15 * latency_s})

    def light(exposure_s):
        return bench.camera.expose(exposure_s, WHOLE).counts.mean()

    # Each is the first frame after a change.
    short, long, short_again = light(1e-3), light(4e-3), light(1e-3)
    bench.laser.set_emission(False)
    dark = light(1e-3)
    assert long - dark > 2 * (short - dark) > 0
    assert short_again - dark == pytest.approx(short - dark, rel=0.1)


def test_a_silent_camera_is_given_up_and_a_stop_ends_the_wait(laboratory, opened):
    bench = opened(laboratory, camera=SOON)
    bench.camera.expose(1e-3, WHOLE)
    with laboratory.lock:
        laboratory.is_filming = False
    with pytest.raises(DeviceError, match="no new frame"):
        bench.camera.expose(1e-3, WHOLE)
    threading.Timer(0.1, bench.emergency_stop).start()
    with pytest.raises(Aborted):
        bench.camera.expose(bench.settings.camera.max_exposure_s, WHOLE)


def test_a_camera_s_stream_may_be_made_anew_but_only_in_its_shape(start, opened):
    laboratory = start("shared-memory")
    bench = opened(laboratory)
    before = bench.camera.expose(1e-3, WHOLE).counts
    laboratory.make_camera((48, 56))
    assert bench.camera.expose(1e-3, WHOLE).counts.mean() == pytest.approx(before.mean(), rel=0.1)
    laboratory.make_camera((40, 56))
    with pytest.raises(DeviceError, match="put its region back"):
        bench.camera.expose(1e-3, WHOLE)


def test_indi_sets_the_exposure_of_a_stream(start, stack, witness, opened):
    witness("indipyclient")
    camera = FreeCamera()
    stack.callback(camera.wire.unplug)
    bench = opened(start("shared-memory"), camera={"exposure": {"backend": "indi", **camera.section}})
    # It rounds the time, and the frame carries what was read back.
    assert bench.camera.expose(0.01234, WHOLE).exposure_s == pytest.approx(0.0123)


def test_the_newest_slice_of_a_ring_is_read_and_a_half_written_array_is_not(tmp_path, monkeypatch):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    ring, single, values = Image(), Image(), np.arange(24).reshape(4, 2, 3)
    ring.create("ring", values.T)
    ring.md.cnt1 = 2
    assert np.array_equal(SharedStream("ring", STAND_IN).read(), values[2])
    single.create("single", values[0].T)
    single.md.write = 1
    with pytest.raises(DeviceError, match="always being written"):
        SharedStream("single", STAND_IN).read()


@pytest.mark.parametrize(
    ("kind", "role", "keys", "words"),
    [
        ("shared-memory", "mirror", {"channel": 0}, "holds the flat"),
        ("shared-memory", "mirror", {"channel": 9}, "no channel dm00disp09"),
        ("shared-memory", "mirror", {"stream": "camsci"}, "actuators_across"),
        ("shared-memory", "camera", {"stream": "absent"}, "MILK_SHM_DIR"),
        ("catkit2", "mirror", {"metres_per_unit": 1e-6}, "metres_per_unit"),
        ("catkit2", "mirror", {"mirror_index": None}, "drives 2 mirrors"),
        ("catkit2", "camera", {"service": "absent"}, "choose from mirror, camera"),
        ("catkit2", "monitor", {"service": "nkt"}, "no stream power"),
    ],
)
def test_a_wrong_key_is_refused_before_anything_is_written(start, driver, kind, role, keys, words):
    laboratory = start(kind)
    with pytest.raises((DeviceError, InputError), match=words):
        driver(laboratory.settings(**{role: keys}), role)
    assert is_near(laboratory.channel_m(FLAT), laboratory.flat_m)


def test_clipping_is_noticed_and_nan_is_never_sent(start, opened, driver):
    laboratory = start("catkit2")
    with pytest.raises(LimitError, match="finite"):
        driver(laboratory.settings(), "mirror").apply(np.nan * RAMP_M)
    bench = opened(laboratory)
    laboratory.range_nm = 1e9 * abs(laboratory.flat_m).max() + 1
    with pytest.raises(DeviceError, match="clipped actuator"):
        bench.mirror.apply(np.full((16, 16), 2e-7))


@pytest.mark.parametrize(
    ("service", "name", "value"),
    [
        ("analyzer_motor", "command", 3.0),
        ("polarizer_flip", "commanded_position", 1),
        ("nkt", "nd_setpoint", 50),
        ("camera", "gain", 10),
        ("camera", "offset_x", 0),
        ("camera", "exposure_time", 2000),
    ],
)
def test_another_program_s_change_is_noticed_at_the_next_frame(start, opened, service, name, value):
    laboratory = start("catkit2", FILTERED)
    bench = opened(laboratory)
    bench.camera.expose(1e-3, WHOLE)
    if service == "camera":
        laboratory.services[service].set_property(name, value)
    else:
        laboratory.put(service, name, value)
    with pytest.raises(DeviceError, match="another program"):
        bench.camera.expose(1e-3, WHOLE)
    assert not laboratory.number("nkt", "emission")


def test_every_move_has_a_deadline_and_a_motor_is_called_back(start, opened):
    laboratory = start("catkit2", FILTERED)
    halves, soon = laboratory.bench["analyzer"]["device"], {"move_timeout_s": 0.2}
    bench = opened(
        laboratory, analyzer={half: halves[half] | soon for half in ("rotator", "inserter")}, filter=soon
    )
    laboratory.is_jammed = True
    with pytest.raises(DeviceError, match="is at 0, not 40"):
        bench.analyzer.rotate(40.0)
    assert laboratory.number("analyzer_motor", "command") == 0.0
    with pytest.raises(DeviceError, match="is at 2, not 1"):
        bench.analyzer.set_inserted(True)
    with pytest.raises(DeviceError, match="not at rest"):
        bench.filter.set_band(650e-9, 20e-9)


def test_a_meter_that_falls_silent_is_not_answered_for_from_its_stream(start, opened):
    laboratory = start("catkit2")
    bench = opened(laboratory, monitor=SOON)
    laboratory.services["meter"].streams["power"].submit_data = lambda values: None
    with pytest.raises(UnsafeError, match="no new reading"):
        bench.monitor.read_power_w()


def test_a_service_that_has_stalled_is_not_started_and_finds_the_laser_off(start, opened):
    laboratory = start("catkit2")
    bench = opened(laboratory)
    wait_until(laboratory.path.bench.laser.is_emitting)
    laboratory.services["nkt"].is_running = False
    assert bench.make_safe() == ["laser: catkit2's nkt is not running; start it in catkit2"]
    assert not laboratory.number("nkt", "emission")
