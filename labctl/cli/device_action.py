"""A device's method, called from words on a command line, here or through a server."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import typer
from pydantic import ValidationError

from labctl.arrays import RealArray
from labctl.cli import remote_text as text
from labctl.cli.assignments import parse_value
from labctl.errors import InputError, LabctlError
from labctl.files.array_file import detect_format
from labctl.records import frames
from labctl.remote.direct import Devices
from labctl.remote.loose_frames import origin_cards, save_frame
from labctl.remote.server.requests import METHODS, DeviceCommand
from labctl.remote.server.setup import DEVICES

_FITS_SUFFIXES = (".fits", ".fit", ".fts")
_OTHER_FORMATS = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".mat", ".npz", ".h5", ".txt", ".csv", ".gz")


class DeviceAction:
    """Checks the words first, so that a slip opens no device."""

    def __init__(self, role: str, action: str, words: list[str], out: Path | None) -> None:
        self.role, self.action, self._out = role, action.replace("-", "_"), out
        if role not in DEVICES:
            raise InputError(f"there is no device {role!r}; choose from {', '.join(DEVICES)}")
        actions = [name.partition(".")[2] for name in METHODS if name.startswith(f"{role}.")]
        if self.action not in actions:
            raise InputError(f"the {role} has no action {action!r}; choose from {', '.join(actions)}")
        self._method = METHODS[f"{role}.{self.action}"]
        self._arguments = self._parse(words)
        if out is not None and out.exists():
            raise InputError(f"{out} exists, and is never overwritten; choose another --out")
        if out is not None and out.suffix.lower() in _OTHER_FORMATS:
            raise InputError(f"--out cannot write a {out.suffix} file; end its name in .fits or .npy")

    @property
    def lights_laser(self) -> bool:
        return self.action == "set_emission" and self._arguments["on"] is True

    def carry_out(self, devices: Devices, power_fraction: float | None) -> None:
        """With `power_fraction`, the laser is lit for an exposure, or set before it is switched on."""
        if power_fraction is not None and not (self.action == "expose" or self.lights_laser):
            raise InputError("--power goes with `camera expose` and `laser set_emission true`")
        if power_fraction:
            devices.call("laser", "set_power", fraction=power_fraction)
        if self.action == "expose":
            if power_fraction is not None:
                devices.call("laser", "set_emission", on=power_fraction > 0)
                _say(
                    f"The laser is on at {100 * power_fraction:g} %."
                    if power_fraction
                    else "The laser is off."
                )
            self._expose(devices)
            return
        result = devices.call(self.role, self.action, **self._arguments)
        if self.action == "read_surface_m":
            if self._out is not None and self._writes_fits:
                frames.write_surface(self._out, result, origin_cards(devices), self.role)
            self._show_array(result)
        elif result is None and self._method.needs_operator:
            _say("Done.")
        else:
            _say(result if isinstance(result, str) else json.dumps(result))
        if self.lights_laser:
            _say("The laser is on until you press Ctrl-C.")
            while devices.call("laser", "is_emitting"):
                devices.wait(0.5)
            # A stop switches the laser off too, and ends this wait with its own reason.
            devices.wait(0.0)
            raise LabctlError("the laser has gone off; check its interlock")

    @property
    def _writes_fits(self) -> bool:
        return self._out is not None and self._out.suffix.lower() in _FITS_SUFFIXES

    def _parse(self, words: list[str]) -> dict[str, Any]:
        model = self._method.params
        names = [name for name in model.model_fields if name not in DeviceCommand.model_fields]
        usage = f"{self.role} {self.action} takes: {' '.join(names) or 'no value'}"
        if not sum(model.model_fields[name].is_required() for name in names) <= len(words) <= len(names):
            raise InputError(usage)
        if self.action == "apply":
            return {"surface_m": load_surface_m(Path(words[0]))}
        arguments = dict(zip(names, map(parse_value, words), strict=False))
        try:
            model.model_validate(arguments)
        except ValidationError as error:
            problem = error.errors()[0]
            raise InputError(f"{problem['loc'][0]}: {problem['msg']}. {usage}") from None
        return arguments

    def _expose(self, devices: Devices) -> None:
        if self._out is not None and self._writes_fits:
            frame = save_frame(devices, self._out, **self._arguments)
        else:
            frame = devices.call("camera", "expose", **self._arguments)
        self._show_array(frame.counts)

    def _show_array(self, values: RealArray) -> None:
        summary = "{} × {}, from {:.4g} to {:.4g}".format(*values.shape, values.min(), values.max())
        if self._out is not None and not self._writes_fits:
            with self._out.open("xb") as file:
                np.save(file, values)
        _say(summary if self._out is None else f"Wrote {self._out}: {summary}")


def load_surface_m(path: Path) -> RealArray:
    """From NumPy's format, or from a mirror map that labctl wrote."""
    if detect_format(path) == "fits":
        return frames.read_surface(path)
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except ValueError:
        raise InputError(
            f"{path} is not a .npy array; save the surface, in metres, with numpy.save"
        ) from None


def _say(line: str) -> None:
    typer.echo(text.printable(line))
