"""A person's stop at a device. While it stands, the guard refuses every command that gives more light."""

import contextlib
import hashlib
import time
from collections.abc import Callable

from labctl.bench.settings import BenchSettings
from labctl.errors import LimitError
from labctl.locations import data_folder


class Hold:
    """It is also a note on the disk, since a queue or a shell's loop would start the next run at once."""

    def __init__(self, settings: BenchSettings) -> None:
        laser = settings.laser.device
        name = hashlib.sha256(laser.model_dump_json().encode()).hexdigest()[:16]
        # Each opening of a simulated laser makes a new one.
        self._path = None if laser.backend == "simulated" else data_folder() / "holds" / f"{name}.txt"
        #: What was found, and when. None if there is no hold.
        self.reason: str | None = None
        if self._path and self._path.exists():
            self.reason = self._path.read_text("utf-8", "replace") or "someone stopped the light"

    def place(self, change: str) -> None:
        if self.reason is None:
            self.reason = f"{change} without a command from labctl ({time.strftime('%Y-%m-%d %H:%M:%S')})"
            if self._path:
                with contextlib.suppress(OSError):  # On a full disk it still holds in this process.
                    self._path.parent.mkdir(parents=True, exist_ok=True)
                    self._path.write_text(self.reason, "utf-8")

    def lift(self) -> None:
        self.reason = None
        if self._path:
            with contextlib.suppress(OSError):
                self._path.unlink()

    def is_waived(self, ask: Callable[[str], str]) -> bool:
        """Only the whole word counts, so that a stray Enter lights nothing."""
        question = f"Waiting, because {self.reason}. If everyone is clear of the beam, answer yes to go on."
        return ask(question).strip().lower() == "yes"

    def refuse(self, command: str) -> None:
        if self.reason:
            raise LimitError(
                f"{command} refused: {self.reason}. When everyone is clear of the beam, call "
                "bench.clear_stop(), give the command at a terminal, or on a server `labctl remote reset`"
            )
