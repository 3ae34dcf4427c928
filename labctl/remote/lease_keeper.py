"""The client's side of a lease: renewed in the background for as long as this process lives."""

import threading
from collections.abc import Callable

from labctl.errors import LabctlError
from labctl.remote.connection import Connection
from labctl.remote.errors import LeaseError, NoAnswerError


class LeaseKeeper:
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
