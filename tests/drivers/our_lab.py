"""A laboratory's own file: plain classes on a stack of its own, which here is the simulator."""

import time
from pathlib import Path

from labctl.bench.clock import SimulatedClock
from labctl.bench.devices import Region
from labctl_simulators.bench import SimulatedBench


def stack(context):
    if "ours" not in context.shared:
        context.shared["ours"] = SimulatedBench(context.settings, 0, SimulatedClock())
    return context.shared["ours"]


def device(context):
    return getattr(stack(context), context.role)


class Camera:
    """It gives the whole detector, always in one buffer, as shared memory does."""

    def __init__(self, context, lag: int = 0):
        self.camera, self.shape = device(context), context.settings.camera.shape
        self.waiting = [self.take(1e-4) for _ in range(lag)]
        self.buffer = self.take(1e-4)

    def take(self, exposure_s):
        return self.camera.expose(exposure_s, Region(0, 0, *self.shape)).counts

    def expose(self, exposure_s, region):
        self.waiting.append(self.take(exposure_s))
        self.buffer[:] = self.waiting.pop(0)
        return self.buffer


class Shutter:
    def __init__(self, log: Path):
        self.log, self.is_open = log, None

    def set_open(self, is_open):
        self.is_open = is_open
        with self.log.open("a") as file:
            file.write(f"{is_open} ")

    def get_state(self):
        return self.is_open

    def set_state(self, state):
        self.set_open(state)

    def make_safe(self):
        self.set_open(False)


class LaserShutter(Shutter):
    def on_emission(self, on):
        self.set_open(on)


class Focus:
    position_m = 0.0

    def move_by(self, step_m):
        self.position_m += step_m
        return self.position_m

    def jam(self):
        time.sleep(-1)

    async def forgotten(self): ...

    def make_safe(self): ...
