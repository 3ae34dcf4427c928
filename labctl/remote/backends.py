"""The `remote` backend of every role: a device that `labctl serve` offers on another computer."""

import contextlib
import logging
from dataclasses import fields
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from labctl.bench.backend import Backend, BackendContext
from labctl.bench.file.device_sections import MirrorSettings
from labctl.bench.file.section import Section
from labctl.bench.layout.drive import MirrorDrive
from labctl.errors import DeviceError, InputError
from labctl.remote.addresses import parse_address
from labctl.remote.client.connection import PATIENCE_S, Connection
from labctl.remote.client.devices import (
    DEFAULT_LEASE_S,
    LeaseKeeper,
    RemoteCamera,
    RemoteDevice,
    RemoteFilter,
    RemoteLaser,
    RemoteMirror,
    RemoteMonitor,
    RemoteStage,
)
from labctl.remote.errors import LeaseError, MethodError, RemoteError, RestartedError, StoppedError

_STAGE_READINGS = ("is_inserted", "angle_deg", "needs_homing")


class RemoteOptions(Section):
    """A device that `labctl serve --only` serves on another computer. The two clocks need not agree.

    Keep `lease_s` above 1.25 × `timeout_s`, so that the run stops first. A mirror's ranges come from its
    server, and if that fails the run is aborted within a fifth of `lease_s`.
    """

    address: str
    """Where `labctl serve` listens, as tcp://HOST:PORT."""
    key: Path | None = None
    """An operator's key file. Needed for any address but loopback."""
    timeout_s: float = Field(default=5.0, gt=0.0, le=600.0)
    """A server that is silent for this long has failed."""
    lease_s: float = Field(default=DEFAULT_LEASE_S, ge=0.5, le=600.0)
    """The server makes the device safe when it has not heard from this computer for this long."""

    @field_validator("address")
    @classmethod
    def _is_an_address(cls, text: str) -> str:
        try:
            parse_address(text)
        except InputError as error:
            raise ValueError(str(error)) from None
        return text


class _BenchDevice(RemoteDevice):
    """Holds its lease from opening to closing, and fails as a local device does."""

    def __init__(self, options: RemoteOptions, context: BackendContext) -> None:
        connection = Connection(options.address, options.key, options.timeout_s)
        super().__init__(connection, context.role, context.clock.now_s)
        self._clock = context.clock
        try:
            self._lease = LeaseKeeper(connection, context.role, options.lease_s, self._on_loss)
        except RemoteError as error:
            connection.close()
            raise DeviceError(str(error)) from error

    def make_safe(self) -> None:
        try:
            self._call("make_safe")
        except DeviceError as error:
            # A lease's end and a server's start both leave the device safe.
            if not isinstance(error.__cause__, LeaseError | RestartedError):
                raise

    def close(self) -> None:
        try:
            self.release()
        finally:
            self._connection.close()

    def _call(self, action: str, patience_s: float = PATIENCE_S, **params: Any) -> Any:
        while_waiting = None if action == "make_safe" else self._clock.raise_if_interrupted
        try:
            return self._send(action, params, patience_s, while_waiting)
        except RemoteError as error:
            raise DeviceError(str(error)) from error

    def _on_loss(self, reason: str) -> None:
        """The next call will fail, and that is soon enough."""


def _asked(options: RemoteOptions, method: str, **params: Any) -> Any:
    """None from a server that is older than the method."""
    with contextlib.closing(Connection(options.address, options.key, options.timeout_s)) as connection:
        try:
            return connection.ask(method, params)
        except MethodError:
            return None
        except RemoteError as error:
            raise DeviceError(str(error)) from error


def _served_drive(options: RemoteOptions, mirror: MirrorSettings) -> MirrorDrive | None:
    # An earlier server, which has one mirror, refuses the name.
    named = {} if mirror.role == "mirror" else {"role": mirror.role}
    if (sent := _asked(options, "mirror_drive", **named)) is None:
        return None
    # A later server may send more.
    drive = MirrorDrive(**{each.name: sent[each.name] for each in fields(MirrorDrive) if each.name in sent})
    if len(drive.flat) != mirror.actuators_across:
        raise InputError(
            f"{mirror.role}.actuators_across is {mirror.actuators_across}, and the one at {options.address} "
            f"has {len(drive.flat)}; correct it"
        )
    return drive


class _Mirror(_BenchDevice, RemoteMirror):
    def __init__(self, options: RemoteOptions, context: BackendContext) -> None:
        self._own, self._served = context.settings.mirror, _asked(options, "settings")
        super().__init__(options, context)

    def warnings(self) -> list[str]:
        """Controllers keep to this computer's bench file, and the server's guard to its own."""
        if self._served is None:
            return []
        own, served = self._own, self._served[self._role]
        ties = [set(group) for group in own.tied_actuators]
        is_looser = {
            "max_stroke_m": own.max_stroke_m > served["max_stroke_m"],
            "max_neighbour_difference_m": own.max_neighbour_difference_m
            > served["max_neighbour_difference_m"],
            "dead_actuators": not set(map(tuple, served["dead_actuators"])) <= set(own.dead_actuators),
            "tied_actuators": not all(
                any(set(map(tuple, group)) <= tie for tie in ties) for group in served["tied_actuators"]
            ),
        }
        return [
            f"its server has {self._role}.{key}: {served[key]} and may refuse commands; set the same here"
            for key in is_looser
            if is_looser[key]
        ]

    def _on_loss(self, reason: str) -> None:
        # Nothing asks the mirror between exposures, so frames of a flattened one would pass as good.
        if not self._clock.is_interrupted:
            logging.getLogger(__name__).error("Stopping, for the remote mirror may be flat: %s", reason)
            self._clock.interrupt()


class _Camera(_BenchDevice, RemoteCamera):
    pass


class _Stage(_BenchDevice, RemoteStage):
    # Its server's guard can lower the light only if it has the laser too.
    allows_polling = True

    def __init__(self, options: RemoteOptions, context: BackendContext) -> None:
        # A poll waits behind any exposure on the same server.
        self._exposing_s = 5 * context.settings.camera.max_exposure_s
        super().__init__(options, context)

    def _call(self, action: str, patience_s: float = PATIENCE_S, **params: Any) -> Any:
        if action in _STAGE_READINGS:
            patience_s += self._exposing_s
            try:
                return super()._call(action, patience_s)
            except DeviceError as error:
                # The safe state cuts short whatever it overtakes. A poll that it meets is no fault.
                if not isinstance(error.__cause__, StoppedError):
                    raise
        return super()._call(action, patience_s, **params)


class _Laser(_BenchDevice, RemoteLaser):
    pass


class _Monitor(_BenchDevice, RemoteMonitor):
    pass


class _Filter(_BenchDevice, RemoteFilter):
    pass


MIRROR = Backend(RemoteOptions, _Mirror, drive=_served_drive)
CAMERA = Backend(RemoteOptions, _Camera)
STAGE = Backend(RemoteOptions, _Stage)
LASER = Backend(RemoteOptions, _Laser)
MONITOR = Backend(RemoteOptions, _Monitor)
FILTER = Backend(RemoteOptions, _Filter)
