"""A server's devices, with the methods of local ones."""

from __future__ import annotations

import numbers
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from labctl.errors import InputError, LabctlError
from labctl.remote.client.connection import PATIENCE_S, Connection
from labctl.remote.errors import LeaseError, NoAnswerError

if TYPE_CHECKING:
    from labctl.arrays import RealArray
    from labctl.bench.devices import Frame, Region

DEFAULT_LEASE_S = 10.0


class LeaseKeeper:
    """A lease, renewed in the background for as long as this process lives."""

    def __init__(
        self,
        connection: Connection,
        role: str,
        lease_s: float,
        on_loss: Callable[[str], None] | None = None,
    ) -> None:
        self._connection = connection
        self._on_loss = on_loss
        self._lease_s = lease_s
        self._released = threading.Event()
        self.token: str = connection.command("claim", {"devices": [role], "lease_s": lease_s})["lease"]
        threading.Thread(target=self._renew, name=f"lease on {role}", daemon=True).start()

    def release(self) -> None:
        """The server makes the device safe."""
        self._released.set()
        try:
            self._connection.command("release", {"lease": self.token})
        except LeaseError:
            return

    def _renew(self) -> None:
        while not self._released.wait(self._lease_s / 5):
            try:
                self._connection.ask("renew", {"lease": self.token})
            except LabctlError as error:
                # One lost renewal need not end a lease, but the holder cannot rely on the device meanwhile.
                if self._on_loss is not None and not self._released.is_set():
                    self._on_loss(str(error))
                if not isinstance(error, NoAnswerError):
                    return


class RemoteDevice:
    def __init__(self, connection: Connection, role: str, now_s: Callable[[], float] = time.time) -> None:
        self._connection = connection
        self._role = role
        self._now_s = now_s
        self._lease: LeaseKeeper | None = None

    def describe(self) -> str:
        return f"{self._call('describe')}, served at {self._connection.address}"

    def make_safe(self) -> None:
        self._call("make_safe")

    def claim(self, lease_s: float = DEFAULT_LEASE_S) -> None:
        """Keep others from commanding it. The server makes it safe `lease_s` after this process is gone."""
        if self._lease is None:
            self._lease = LeaseKeeper(self._connection, self._role, lease_s)

    def release(self) -> None:
        """End the claim, which makes the device safe."""
        lease, self._lease = self._lease, None
        if lease is not None:
            lease.release()

    def _call(self, action: str, patience_s: float = PATIENCE_S, **params: Any) -> Any:
        try:
            return self._send(action, params, patience_s)
        except LeaseError:
            # The caller has now been told, and may start afresh.
            self._lease = None
            raise

    def _send(
        self,
        action: str,
        params: dict[str, Any],
        patience_s: float,
        while_waiting: Callable[[], None] | None = None,
    ) -> Any:
        if self._lease is not None:
            params["lease"] = self._lease.token
        return self._connection.command(
            f"{self._role}.{action}", params, patience_s=patience_s, while_waiting=while_waiting
        )


class RemoteMirror(RemoteDevice):
    def apply(self, surface_m: RealArray) -> None:
        self._call("apply", surface_m=surface_m)

    def read_surface_m(self) -> RealArray:
        """The surface last applied."""
        surface_m: RealArray = self._call("read_surface_m")
        return surface_m


class RemoteCamera(RemoteDevice):
    def expose(self, exposure_s: float, region: Region | tuple[int, int, int, int] | None = None) -> Frame:
        """The whole detector, or a region: first row, first column, rows, columns."""
        from labctl.bench.devices import Frame, Region

        if not isinstance(exposure_s, numbers.Real):
            raise InputError(f"exposure_s is {exposure_s!r}; give a number of seconds")
        sent_s = self._now_s()
        frame = self._call("expose", PATIENCE_S + 5 * float(exposure_s), exposure_s=exposure_s, region=region)
        # The two computers' clocks differ, so only an interval crosses. The request took some time to
        # arrive, so this is the earliest that the frame can have begun: a stale one never passes for fresh.
        started_s = min(sent_s + frame["start_delay_s"], self._now_s())
        return Frame(frame["counts"], frame["exposure_s"], Region(*frame["region"]), started_s)


class RemoteStage(RemoteDevice):
    def set_inserted(self, inserted: bool) -> None:
        self._call("set_inserted", inserted=inserted)

    def is_inserted(self) -> bool | None:
        inserted: bool | None = self._call("is_inserted")
        return inserted

    def rotate(self, angle_deg: float) -> None:
        self._call("rotate", angle_deg=angle_deg)

    def angle_deg(self) -> float:
        return float(self._call("angle_deg"))

    def needs_homing(self) -> bool:
        """If so, its angle means nothing yet, and its next turn homes it first."""
        return bool(self._call("needs_homing"))

    def home(self) -> None:
        self._call("home")


class RemoteLaser(RemoteDevice):
    _is_claimed_for_emission = False

    def set_emission(self, on: bool) -> None:
        """Switching on claims the laser, so that it goes off when this client closes or vanishes."""
        if on and self._lease is None:
            self.claim()
            self._is_claimed_for_emission = True
        is_on = False
        try:
            self._call("set_emission", on=on)
            is_on = on
        finally:
            if not is_on and self._is_claimed_for_emission:
                self._is_claimed_for_emission = False
                self.release()

    def is_emitting(self) -> bool:
        return bool(self._call("is_emitting"))

    def set_power(self, fraction: float) -> None:
        self._call("set_power", fraction=fraction)

    def power_fraction(self) -> float:
        return float(self._call("power_fraction"))

    def is_interlock_closed(self) -> bool:
        return bool(self._call("is_interlock_closed"))


class RemoteMonitor(RemoteDevice):
    def read_power_w(self) -> float:
        return float(self._call("read_power_w"))

    def set_wavelength(self, wavelength_m: float) -> None:
        """A filter on the same bench does this itself."""
        self._call("set_wavelength", wavelength_m=wavelength_m)


class RemoteFilter(RemoteDevice):
    def set_band(self, centre_m: float, width_m: float) -> None:
        self._call("set_band", centre_m=centre_m, width_m=width_m)

    def band(self) -> tuple[float, float] | None:
        """(centre_m, width_m). None if it passes no known band."""
        band = self._call("band")
        return None if band is None else (band[0], band[1])

    def tuning_range(self) -> tuple[float, ...]:
        """The shortest and longest wavelength of any edge, and the least and greatest width, in metres."""
        return tuple(self._call("tuning_range"))
