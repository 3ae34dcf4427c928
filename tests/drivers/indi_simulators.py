"""INDI's own simulators as a bench. indiserver listens on every interface, so this runs only in `ALONE`.

`python -m tests.drivers.indi_simulators FOLDER` prints what it saw as JSON.
"""

import contextlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

from labctl.bench.assembly import open_bench
from labctl.bench.checking.conformance import checks
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.errors import DeviceError
from tests.drivers.indi_stand_in import bench_keys
from tests.drivers.rigs import SMALL, wait_until

#: A network of its own. With its own process numbers too, nothing that it starts outlives it.
ALONE = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child"]
ADDRESS = "127.0.0.1:7624"
#: INDI has no attenuator, so a rotator's degrees stand for its decibels.
DRIVERS = {
    "polarizer rotator": "rotator",
    "polarizer inserter": "wheel",
    "analyzer rotator": "rotator",
    "analyzer inserter": "wheel",
    "attenuator": "rotator",
    "block": "wheel",
    "camera": "ccd",
}
#: The simulator turns 10° in a second, and the polarizer's checks are the same.
SLOW = ("analyzer homes", "analyzer goes")


def verdicts(bench, but=()):
    found = {}
    for check in (each for each in checks() if not each.name.startswith(but)):
        try:
            found[check.name] = check.lacking(bench) or check.run(bench) or "ok"
        except DeviceError as error:
            found[check.name] = str(error)
    return found


def another_program(tool, *words):
    """INDI's own client."""
    command = [f"indi_{tool}", "-h", "127.0.0.1", *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.strip()


@contextlib.contextmanager
def serving(folder, drivers):
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("this network has more than loopback")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    os.mkfifo(orders := folder / "orders")
    command = ["indiserver", "-f", str(orders)]
    with subprocess.Popen(
        command, env=os.environ | {"HOME": str(folder)}, stderr=subprocess.DEVNULL
    ) as server:
        try:
            orders.write_text(
                "".join(f'start indi_simulator_{kind} -n "{name}"\n' for name, kind in drivers.items())
            )
            for name in drivers:
                wait_until(
                    lambda name=name: another_program("getprop", "-1", f"{name}.CONNECTION.CONNECT"), 60
                )
            another_program("setprop", "-n", "camera.POLLING_PERIOD.PERIOD_MS=10")
            yield
        finally:
            server.terminate()


def main(folder):
    sections = {name: {"address": ADDRESS, "name": name, "timeout_s": 20.0} for name in DRIVERS}
    sections["attenuator"]["property"] = "ABS_ROTATOR_ANGLE"
    sections["block"] |= {"in_slot": 2, "out_slot": 1}
    sections["camera"]["corner"] = [0, 32]
    with serving(folder, DRIVERS), open_bench(load_bench(SMALL, bench_keys(sections))) as bench:
        seen = {"verdicts": verdicts(bench, SLOW)}
        bench.analyzer.rotate(-5.7)
        seen["angle"] = float(another_program("getprop", "-1", "analyzer rotator.ABS_ROTATOR_ANGLE.ANGLE"))
        frame = bench.camera.expose(0.02, Region(8, 0, 16, 32))
        seen["frame"] = [*frame.counts.shape, float(frame.counts.std())]
        seen["window"] = another_program("getprop", *(f"camera.CCD_FRAME.{key}" for key in "XY")).split()
        another_program("setprop", "-n", "analyzer rotator.ABS_ROTATOR_ANGLE.ANGLE=355")
        try:
            wait_until(lambda: not bench.camera.expose(0.02, frame.region))
        except DeviceError as error:
            seen["meddling"] = str(error)
    print(json.dumps(seen))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
