"""Running, pausing and resuming procedures. A script needs only `Lab` and `step`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from labctl.engine.scripting.lab import Lab, step
    from labctl.engine.scripting.parameters import Flat

__all__ = ["Flat", "Lab", "step"]


def __getattr__(name: str) -> Any:
    # On use, so that importing `control` or `ownership` does not bring in NumPy and pydantic.
    if name in __all__:
        module = "parameters" if name == "Flat" else "lab"
        return getattr(importlib.import_module(f"labctl.engine.scripting.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
