import contextlib

import pytest

from labctl.bench.assembly import connect, open_bench
from labctl.bench.backend import BackendContext
from labctl.bench.clock import Clock
from labctl.errors import UnsafeError
from tests.drivers.rigs import TIMEOUT_S, emulated


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def rig(stack, tmp_path):
    """rig(...) -> (rack, settings)."""
    return lambda **options: stack.enter_context(emulated(tmp_path, **{"timeout_s": TIMEOUT_S} | options))


@pytest.fixture
def driver(stack):
    """driver(settings, role) -> the bare driver, with no guard."""

    def open_one(settings, role):
        return stack.enter_context(connect(BackendContext(role, settings, Clock(), 0, 0, print)))

    return open_one


@pytest.fixture
def lit(rig, stack):
    """lit(...) -> (rack, bench), with the laser on and the mirror bent, so that the safe state shows."""

    def open_lit(**options):
        rack, settings = rig(**options)
        # A device that the test unplugs cannot be made safe at the end.
        stack.enter_context(contextlib.suppress(UnsafeError))
        bench = stack.enter_context(open_bench(settings))
        bench.laser.set_power(0.05)
        bench.laser.set_emission(True)
        bench.mirror.apply(bench.mirror.surface_m + 1e-8)
        assert rack.laser.is_emitting
        return rack, bench

    return open_lit
