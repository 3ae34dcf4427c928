"""`python -m benchmarks.indi HOST:PORT`: labctl's guarded devices beside indipyclient used directly.

The server must run INDI's simulators of a CCD, a rotator and a filter wheel, in a network namespace that has
only loopback. Set the CCD's POLLING_PERIOD to 10 ms first, or it sends one frame in a second.
"""

import asyncio
import functools
import io
import itertools
import statistics
import sys
import time
from collections.abc import Awaitable, Callable
from typing import Any

from astropy.io import fits
from indipyclient import IPyClient

from benchmarks.timing import timed
from labctl.bench.assembly import Bench, open_bench
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench

CCD, ROTATOR, WHEEL = "CCD Simulator", "Rotator Simulator", "Filter Simulator"
EXPOSURE_S, SIDE = 0.02, 128


class Direct(IPyClient):  # type: ignore[misc]
    async def rxevent(self, event: Any) -> None:
        self.clientdata["events"].put_nowait(event)

    async def command(self, device: str, name: str, members: dict[str, float], answer: str = "") -> Any:
        await self.send_newVector(device, name, members=members)
        while True:
            event = await self.clientdata["events"].get()
            if event.vectorname == (answer or name) and event.state == "Ok":
                return event


async def direct_s(address: str) -> dict[str, float]:
    host, _, port = address.rpartition(":")
    client = Direct(host, int(port), events=asyncio.Queue())
    client.enableBLOBdefault = "Also"
    running = asyncio.create_task(client.asyncrun())
    await asyncio.sleep(1.0)
    while not client.clientdata["events"].empty():
        client.clientdata["events"].get_nowait()

    async def frame(turn: int) -> None:
        event = await client.command(CCD, "CCD_EXPOSURE", {"CCD_EXPOSURE_VALUE": EXPOSURE_S}, "CCD1")
        assert fits.getdata(io.BytesIO(event["CCD1"])).shape == (SIDE, SIDE)

    async def median_s(work: Callable[[int], Awaitable[object]], repeats: int) -> float:
        times_s = [time.perf_counter()]
        for turn in range(repeats):
            await work(turn)
            times_s.append(time.perf_counter())
        return statistics.median(end - start for start, end in itertools.pairwise(times_s))

    found = {
        "turn": await median_s(lambda n: client.command(ROTATOR, "ABS_ROTATOR_ANGLE", {"ANGLE": 9 - n}), 5),
        "slot": await median_s(
            lambda n: client.command(WHEEL, "FILTER_SLOT", {"FILTER_SLOT_VALUE": 3 + n}), 5
        ),
        "frame": await median_s(frame, 100),
    }
    running.cancel()
    return found


def guarded_s(bench: Bench) -> dict[str, float]:
    def median_s(work: Callable[[int], object], repeats: int) -> float:
        return statistics.median(timed(functools.partial(work, turn), 1)[0] for turn in range(repeats))

    return {
        "turn": median_s(lambda turn: bench.analyzer.rotate(1.0 + turn), 5),
        "slot": median_s(lambda turn: bench.analyzer.set_inserted(turn % 2 == 0), 5),
        "frame": median_s(lambda turn: bench.camera.expose(EXPOSURE_S, Region(0, 0, SIDE, SIDE)), 100),
    }


def main(address: str) -> None:
    halves = {"rotator": ROTATOR, "inserter": WHEEL}
    stage = {half: {"model": "indi", "address": address, "name": name} for half, name in halves.items()}
    keys = {
        "analyzer.device": {"backend": "paired", **stage},
        "camera.device": {"backend": "indi", "address": address, "name": CCD},
        "camera.saturation_counts": 65000,
    }
    with open_bench(load_bench("paper", keys)) as bench:
        ours = guarded_s(bench)
    for work, theirs_s in asyncio.run(direct_s(address)).items():
        print(
            f"{work}: {1e3 * ours[work]:.1f} ms beside {1e3 * theirs_s:.1f} ms, {ours[work] / theirs_s:.2f}"
        )


if __name__ == "__main__":
    main(sys.argv[1])
