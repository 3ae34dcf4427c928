"""A backend that writes down each call before a simulated device takes it, for another process to read.

Its polarizer is slow: a turn to N degrees takes N seconds. Its laser cannot be made safe while the
folder holds a file named `stuck`, and never answers that call while it holds `silent`. Its analyzer is
45° off while the folder holds `knocked`, and a reading of its angle waits for as long as there is `slow`.
"""

import json
import time
from pathlib import Path

from labctl.bench.backend import Backend
from labctl.bench.file.section import Section
from labctl.errors import DeviceError
from labctl_simulators.backends import CAMERA, NoOptions


class Options(Section):
    folder: Path
    clock_error_s: float = 0.0


class Witness:
    def __init__(self, options, context):
        self._log, self._role, self._clock = options.folder / "calls.jsonl", context.role, context.clock
        if options.clock_error_s and not context.shared:
            now_s = context.clock.now_s
            context.clock.now_s = lambda: now_s() + options.clock_error_s
        self._device = CAMERA.open(NoOptions(), context)

    def __getattr__(self, action):
        method = getattr(self._device, action)

        def call(*arguments):
            plain = [each for each in arguments if isinstance(each, int | float)]
            with self._log.open("a") as file:
                file.write(json.dumps([self._role, action, *plain]) + "\n")
            if (self._role, action) == ("laser", "make_safe") and self._log.with_name("stuck").exists():
                raise DeviceError("its shutter is stuck")
            delay = {("laser", "make_safe"): "silent", ("analyzer", "angle_deg"): "slow"}.get(
                (self._role, action)
            )
            while delay and self._log.with_name(delay).exists():
                time.sleep(0.01)
            if (self._role, action) == ("analyzer", "angle_deg") and self._log.with_name("knocked").exists():
                return method() + 45.0
            if (self._role, action) == ("polarizer", "rotate"):
                self._clock.sleep(arguments[0])
            return method(*arguments)

        return call


BACKEND = Backend(Options, Witness)
