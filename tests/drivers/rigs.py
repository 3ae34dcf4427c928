"""Emulated benches for the tests, served from threads of the test's own process."""

import contextlib
import re
import subprocess
import sys
import time
from pathlib import Path

from labctl.bench.loading import load_bench
from labctl.bench.settings import BenchSettings
from labctl_simulators.emulators.rack import Rack

LABCTL = [sys.executable, "-m", "labctl"]
SMALL = Path(__file__).parents[1] / "benches" / "small.yaml"
#: The same bench in light that a VARIA can pass.
FILTERED = {
    "optics.wavelength_m": 640e-9,
    "optics.bandwidth": 0.02,
    "optics.occulter": {"width_m": 77e-6, "edge_m": 26e-6},
    "filter": {"device": {"backend": "simulated"}},
}
#: With a second mirror that has the first's grid, as a pair has, and limits of its own.
PAIRED = {
    "mirror.surface": "face-sheet",
    "second_mirror": load_bench(SMALL.with_name("small-two-mirrors.yaml")).second_mirror.model_dump()
    | {"actuators_across": 16, "pitch_m": 1300e-6},
}
#: Short, so that a lost reply costs little; long enough for a busy computer, with the drivers' retries.
TIMEOUT_S = 0.15


@contextlib.contextmanager
def emulated(folder, overrides=None, devices=None, timeout_s=None, quirks=(), **models):
    """The rack, and settings that name the real drivers. `devices` has keys like "laser.watchdog_s"."""
    with contextlib.closing(Rack(load_bench(SMALL, overrides), seed=1, models=models, quirks=quirks)) as rack:
        bench = rack.bench_file(folder / "maps")
        if timeout_s:
            stages = [bench[role]["device"] for role in ("polarizer", "analyzer")]
            halves = [stage[half] for stage in stages for half in ("rotator", "inserter")]
            for section in (*halves, bench["laser"]["device"], bench["monitor"]["device"]):
                section["timeout_s"] = timeout_s
        for key, value in (devices or {}).items():
            role, *path, last = key.split(".")
            section = bench[role]["device"]
            for name in path:
                section = section[name]
            section[last] = value
        yield rack, BenchSettings.model_validate(bench)


@contextlib.contextmanager
def served(folder, bench=SMALL):
    """Settings whose every device is borrowed from a `labctl serve` of the simulated bench."""
    command = [*LABCTL, "serve", "--bench", str(bench), "--bind", "tcp://127.0.0.1:*"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = next(found[0] for line in server.stdout if (found := re.search(r"tcp://[\d.:]+", line)))
            device = {"backend": "remote", "address": address, "timeout_s": 60.0, "lease_s": 60.0}
            yield load_bench(bench, {f"{role}.device": device for role in load_bench(bench).roles})
        finally:
            server.terminate()


def with_device(settings, role, **changes):
    bench = settings.model_dump()
    bench[role]["device"] |= changes
    return BenchSettings.model_validate(bench)


def wait_until(condition, timeout_s=20.0):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s, "the awaited condition never held"
        time.sleep(0.005)
