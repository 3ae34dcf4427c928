"""A signal that ends a program leaves its bench safe first."""

import os
import signal
import subprocess
import sys

import pytest

from tests.drivers.rigs import emulated, wait_until

PROGRAM = """
import contextlib, multiprocessing, sys, time
from labctl.bench.assembly import open_bench
from labctl.bench.settings import BenchSettings

with open_bench(BenchSettings.model_validate_json(sys.argv[1])) as bench:
    bench.laser.set_emission(True)
    bench.mirror.apply(bench.mirror.surface_m + 1e-8)
    child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(5,))
    child.start()
    time.sleep(0.2)
    child.terminate()
    child.join()
    with contextlib.suppress(BaseException):
        print("lit", flush=True)
        time.sleep(1000)
    sys.stdin.read()
"""


@pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_an_open_bench_safe_and_then_ends_the_program(tmp_path, name):
    number = getattr(signal, name)
    with emulated(tmp_path, devices={"laser.watchdog_s": 255}) as (rack, settings):
        command = [sys.executable, "-c", PROGRAM, settings.model_dump_json()]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            try:
                assert process.stdout.readline() == b"lit\n" and rack.laser.is_emitting
                process.send_signal(number)
                # The program has swallowed the stop, and is still inside its block.
                wait_until(lambda: not rack.laser.is_emitting)
                process.stdin.close()
                assert process.wait(60) == -number
            finally:
                process.kill()
