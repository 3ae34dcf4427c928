import os
import signal
import time
from typing import Literal

from labctl.engine import Lab
from labctl.errors import DeviceError


def procedure(lab: Lab, kind: Literal["script", "device", "crash", "freeze", "loop", "compute"]) -> None:
    """Go wrong, with the laser on."""
    lab.laser.set_power(0.05)
    lab.laser.set_emission(True)
    if kind in ("crash", "freeze"):
        os.kill(os.getpid(), signal.SIGKILL if kind == "crash" else signal.SIGSTOP)
        lab.clock.sleep(600.0)
    while kind == "loop":
        time.sleep(0.1)
    if kind == "compute":
        # This keeps Python's interpreter lock, so no other thread of the worker runs.
        sum(range(10**15))
    raise DeviceError("a cable fell out") if kind == "device" else ValueError("a slip")
