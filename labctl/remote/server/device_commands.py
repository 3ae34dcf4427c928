"""Commands to single devices, and the leases that make a device safe when its client vanishes."""

from collections.abc import Sequence

from labctl.errors import DeviceError, InputError, UnsafeError
from labctl.remote import wire
from labctl.remote.errors import CODES, LeaseError
from labctl.remote.server import requests
from labctl.remote.server.leases import Lease, Leases
from labctl.remote.server.scheduler import Scheduler
from labctl.remote.server.worker_process import WORKER_DIED, OnAnswer, WorkerProcess

#: After these the guard has made the whole bench safe.
_FAULTS = (CODES[DeviceError], CODES[UnsafeError])


class DeviceCommands:
    def __init__(
        self, served: Sequence[str], worker: WorkerProcess, scheduler: Scheduler, leases: Leases
    ) -> None:
        self._served = served
        self._worker = worker
        self._scheduler = scheduler
        self._leases = leases

    def claim(self, params: requests.Claim, who: str) -> Lease:
        self._require_served(params.devices)
        self._scheduler.require_working()
        self._scheduler.require_no_run()
        return self._leases.claim(who, list(params.devices), params.lease_s)

    def release(self, lease: Lease, done: OnAnswer = lambda answer: None) -> None:
        """The only way out of a lease, so no device is left as its holder had it."""

        def released(answer: wire.Answer) -> None:
            if answer.is_error and answer is not WORKER_DIED:
                self._scheduler.stop(answer.content()["message"])
            done(answer)

        self._leases.end(lease)
        self._send("make_safe", {"roles": lease.devices}, released)

    def release_lapsed(self) -> None:
        for lease in self._leases.lapsed():
            devices = " and ".join(lease.devices)
            self._worker.log(f"{lease.who} fell silent, so the {devices} goes to its safe state", "warning")
            self.release(lease)

    def command(
        self, method: str, params: requests.DeviceCommand, frames: Sequence[bytes], done: OnAnswer
    ) -> None:
        role, _, action = method.partition(".")
        arguments = params.arguments()
        self._require_served([role])
        if params.lease is not None and role not in self._leases.renew(params.lease).devices:
            raise InputError(f"this lease is not for the {role}; claim it too")
        self._scheduler.require_no_run()
        if params.lease is None and requests.METHODS[method].needs_operator:
            self._leases.require_free([role])
        if action == "make_safe":
            self._send("make_safe", {"roles": [role]}, done)
            return
        if requests.METHODS[method].needs_operator:
            self._scheduler.require_working()
        if action == "set_emission" and arguments["on"] and params.lease is None:
            raise LeaseError("the laser stays on only while its client lives: `claim` it, and pass the lease")

        def answered(answer: wire.Answer) -> None:
            if answer.is_error and answer.content()["code"] in _FAULTS:
                for lease in self._leases.all():
                    self.release(lease)
            done(answer)

        self._send("device", {"role": role, "action": action, "arguments": arguments}, answered, frames)

    def _send(
        self, method: str, params: dict[str, object], done: OnAnswer, frames: Sequence[bytes] = ()
    ) -> None:
        def answered(answer: wire.Answer) -> None:
            self._scheduler.open_commands -= 1
            done(answer)
            self._scheduler.start_next()

        self._scheduler.open_commands += 1
        self._worker.call(method, params, answered, frames)

    def _require_served(self, roles: Sequence[str]) -> None:
        for role in roles:
            if role not in self._served:
                raise InputError(f"this server has no {role}; it serves: {', '.join(self._served)}")
