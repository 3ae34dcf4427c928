"""Which client holds which device, and until when."""

import secrets
import time
from collections.abc import Iterable
from dataclasses import dataclass

from labctl.remote.errors import BusyError, LeaseError


@dataclass
class Lease:
    token: str
    who: str
    devices: list[str]
    duration_s: float
    deadline_s: float = 0.0

    def renew(self) -> None:
        self.deadline_s = time.monotonic() + self.duration_s


class Leases:
    def __init__(self) -> None:
        self._leases: dict[str, Lease] = {}

    def __bool__(self) -> bool:
        return bool(self._leases)

    def holders(self) -> dict[str, str]:
        return {device: lease.who for lease in self._leases.values() for device in lease.devices}

    def claim(self, who: str, devices: list[str], duration_s: float) -> Lease:
        self.require_free(devices)
        lease = Lease(secrets.token_hex(16), who, devices, duration_s)
        self._leases[lease.token] = lease
        lease.renew()
        return lease

    def require_free(self, devices: Iterable[str]) -> None:
        holders = self.holders()
        for device in devices:
            if device in holders:
                raise BusyError(f"{holders[device]} holds the {device}; wait until it is released")

    def renew(self, token: str) -> Lease:
        lease = self._leases.get(token)
        if lease is None:
            raise LeaseError(
                "the lease has ended (it lapsed, or the server stopped, restarted or met a device "
                "fault), and the device was put in its safe state; claim it again"
            )
        lease.renew()
        return lease

    def end(self, lease: Lease) -> None:
        del self._leases[lease.token]

    def end_all(self) -> None:
        self._leases.clear()

    def all(self) -> list[Lease]:
        return list(self._leases.values())

    def lapsed(self) -> list[Lease]:
        now_s = time.monotonic()
        return [lease for lease in self._leases.values() if lease.deadline_s < now_s]
