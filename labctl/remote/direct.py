"""Single device commands outside any run, on a bench that is open here or through a server."""

import dataclasses
import time
from typing import Any, Protocol

from labctl.bench.assembly import Bench, BenchState, is_simulated
from labctl.bench.devices import Region
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.remote.client.client import Client


class Devices(Protocol):
    def call(self, role: str, action: str, **arguments: Any) -> Any:
        """One of the protocol's device methods. `expose` returns a Frame."""

    def settings(self) -> BenchSettings: ...

    def states(self) -> dict[str, Any]:
        """The last known state of each device, as in a snapshot. It asks no device."""

    def is_simulated(self) -> bool: ...

    def wait(self, duration_s: float) -> None:
        """In real time, also on a simulated bench."""


class LocalDevices:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._exposure_s: float | None = None

    def call(self, role: str, action: str, **arguments: Any) -> Any:
        result = call_device(self._bench, role, action, arguments)
        if action == "expose":
            self._exposure_s = result.exposure_s
        return result

    def settings(self) -> BenchSettings:
        return self._bench.settings.model_copy(update={"simulation": {}})

    def states(self) -> dict[str, Any]:
        states = describe_devices(self._bench.state(), self._exposure_s)
        return {role: state for role, state in states.items() if role in self._bench.settings.roles}

    def is_simulated(self) -> bool:
        return is_simulated(self._bench.settings)

    def wait(self, duration_s: float) -> None:
        time.sleep(duration_s)
        self._bench.clock.raise_if_interrupted()


class ServedDevices:
    def __init__(self, client: Client) -> None:
        self._client = client

    def call(self, role: str, action: str, **arguments: Any) -> Any:
        return getattr(getattr(self._client, role), action)(**arguments)

    def settings(self) -> BenchSettings:
        shown = self._client.settings()
        # The mirrors' maps are on the server, so their ranges have to be asked for there.
        for mirror in filter(None, map(shown.get, ("mirror", "second_mirror"))):
            mirror["device"] = self._client._connection.device_section
        return BenchSettings.model_validate(shown)

    def states(self) -> dict[str, Any]:
        return dict(self._client.snapshot()["devices"])

    def is_simulated(self) -> bool:
        return bool(self._client.status()["simulated"])

    def wait(self, duration_s: float) -> None:
        time.sleep(duration_s)


def call_device(bench: Bench, role: str, action: str, arguments: dict[str, Any]) -> Any:
    """The action and its arguments must have been checked against the protocol's table of methods."""
    if (device := getattr(bench, role)) is None:
        raise InputError(f"the bench has no {role}; add a `{role}` section to its file")
    if action == "expose":
        region = arguments.get("region") or (0, 0, *bench.settings.camera.shape)
        return device.expose(arguments["exposure_s"], Region(*region))
    if action == "read_surface_m":
        return device.surface_m
    if action == "needs_homing":
        device.angle_deg()
        return device.state.reported_deg is None
    result = getattr(device, action)(**arguments)
    return list(result) if isinstance(result, tuple) else result


def describe_devices(state: BenchState, exposure_s: float | None) -> dict[str, dict[str, Any]]:
    return {
        "laser": {"emitting": state.laser_emitting, "power_fraction": state.laser_power_fraction},
        **{role: {"peak_m": float(abs(each_m).max())} for role, each_m in state.surfaces_m.items()},
        "polarizer": dataclasses.asdict(state.polarizer),
        "analyzer": dataclasses.asdict(state.analyzer),
        "camera": {"exposure_s": exposure_s},
        "monitor": {"power_w": state.monitor_power_w},
        "filter": state.band._asdict() if state.band else {"centre_m": None, "width_m": None},
    }
