"""Takes the place of pymmcore: with Micro-Manager's own core where pymmcore-plus is installed."""

import importlib.util
from typing import Any


def CMMCore() -> Any:
    if importlib.util.find_spec("pymmcore_plus"):
        from labctl_simulators.emulators.standins.unicore import Core

        return Core()
    from labctl_simulators.emulators.standins.plain_core import PlainCore

    return PlainCore()
