"""Devices that report nonsense or fail at the worst moment. Each ends in the safe state."""

import math
from dataclasses import replace

import numpy as np
import pytest

from labctl.bench.assembly import open_bench
from labctl.bench.devices import Frame
from labctl.bench.loading import load_bench
from labctl.errors import Aborted, DeviceError, UnsafeError
from tests.bench.guard.test_guard import BENT_M, REGION, cross_and_light, failing, is_safe
from tests.drivers.rigs import FILTERED, SMALL

FRAME = Frame(np.zeros((4, 4)), 1.0, REGION, math.inf)


@pytest.fixture
def lit():
    with open_bench(load_bench(SMALL, FILTERED)) as bench:
        yield bench, cross_and_light(bench)


@pytest.mark.parametrize(
    ("role", "method", "report", "command", "arguments"),
    [
        ("laser", "power_fraction", 50.0, "power_fraction", ()),
        ("laser", "power_fraction", math.nan, "set_power", (0.5,)),
        ("analyzer", "angle_deg", math.nan, "angle_deg", ()),
        ("filter", "band", (math.nan, 2e-8), "band", ()),
        ("filter", "band", (7e-7, 2e-8), "set_band", (6e-7, 2e-8)),
        ("camera", "expose", replace(FRAME, counts=np.zeros((4, 5))), "expose", (1.0, REGION)),
        ("camera", "expose", replace(FRAME, region=REGION._replace(row=1)), "expose", (1.0, REGION)),
        ("camera", "expose", replace(FRAME, counts=np.full((4, 4), np.nan)), "expose", (1.0, REGION)),
        ("camera", "expose", replace(FRAME, exposure_s=0.0), "expose", (1.0, REGION)),
    ],
)
def test_nonsense_is_never_passed_on(lit, role, method, report, command, arguments):
    bench, inner = lit
    setattr(getattr(inner, role), method, lambda *_: report)
    with pytest.raises(DeviceError, match=f"^{role}: it (reports|sent)"):
        getattr(bench.guard(role), command)(*arguments)
    assert is_safe(inner)


def test_merely_reading_an_open_interlock_holds_the_light(lit):
    bench, inner = lit
    inner.laser.interlock_closed = False
    assert not bench.laser.is_interlock_closed()
    inner.laser.interlock_closed = True
    assert is_safe(inner) and "interlock" in bench.hold.reason


def test_a_second_ctrl_c_does_not_cut_the_safe_state_short(lit):
    bench, inner = lit
    switch_off = inner.laser.make_safe

    def interrupted_once():
        inner.laser.make_safe = switch_off
        raise KeyboardInterrupt

    inner.laser.make_safe = interrupted_once
    with pytest.raises(KeyboardInterrupt):
        bench.make_safe()
    assert is_safe(inner)


def test_a_failure_that_a_stop_caused_is_reported_as_the_stop(lit):
    bench, inner = lit
    inner.camera.expose = lambda *_: failing(OSError("cut short"))(bench.clock.interrupt())
    with pytest.raises(Aborted):
        bench.camera.expose(1.0, REGION)
    assert is_safe(inner)


def test_a_bug_in_the_sentry_s_round_stops_the_next_command(lit, monkeypatch):
    bench, inner = lit
    monkeypatch.setattr(bench.laser, "keep_cap", failing(KeyError("a bug")))
    bench.clock.sleep(1.0)
    bench.sentry.poll()
    assert is_safe(inner)
    with pytest.raises(UnsafeError, match="a bug"):
        bench.mirror.apply(BENT_M)
