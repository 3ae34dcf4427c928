"""A device's method, called from words on a command line."""

import inspect
import json
from pathlib import Path
from typing import Any

from labctl.cli.assignments import parse_value
from labctl.errors import InputError
from labctl.remote import Client
from labctl.remote.server.requests import METHODS
from labctl.remote.server.setup import DEVICES


def call_device(client: Client, role: str, action: str, words: list[str], out: Path | None) -> str:
    """Returns what to print."""
    if role not in DEVICES:
        raise InputError(f"there is no device {role!r}; choose from {', '.join(DEVICES)}")
    actions = [name.partition(".")[2] for name in METHODS if name.startswith(f"{role}.")]
    if action not in actions:
        raise InputError(f"the {role} has no action {action!r}; choose from {', '.join(actions)}")
    method = getattr(getattr(client, role), action)
    values = [_load_surface(Path(word)) if action == "apply" else parse_value(word) for word in words]
    signature = inspect.signature(method)
    try:
        signature.bind(*values)
    except TypeError:
        raise InputError(f"{role} {action} takes: {' '.join(signature.parameters) or 'no value'}") from None
    result = method(*values)
    if action in ("expose", "read_surface_m"):
        return _describe_array(result.counts if action == "expose" else result, out)
    if result is None and METHODS[f"{role}.{action}"].needs_operator:
        return "Done."
    return result if isinstance(result, str) else json.dumps(result)


def _load_surface(path: Path) -> Any:
    import numpy as np

    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except ValueError:
        raise InputError(
            f"{path} is not a .npy array; save the surface, in metres, with numpy.save"
        ) from None


def _describe_array(values: Any, out: Path | None) -> str:
    import numpy as np

    summary = "{} × {}, from {:.4g} to {:.4g}".format(*values.shape, values.min(), values.max())
    if out is None:
        return summary
    with out.open("xb") as file:
        np.save(file, values)
    return f"Wrote {out}: {summary}"
