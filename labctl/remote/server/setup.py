"""What a server is started with. Its worker is handed the same."""

from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import BaseModel

from labctl.bench.settings import ROLES
from labctl.remote.addresses import Address
from labctl.remote.keys import KeyFolder

#: The laser comes first, wherever devices are made safe in turn.
DeviceName = Literal[
    "laser", "mirror", "second_mirror", "polarizer", "analyzer", "camera", "monitor", "filter"
]
DEVICES: tuple[str, ...] = get_args(DeviceName)


class Setup(BaseModel):
    #: The bench's settings, as JSON.
    bench: dict[str, Any]
    is_simulated: bool
    address: Address
    events_port: int | None = None
    runs_folder: Path
    procedure_folders: list[Path]
    key_folder: Path | None = None
    devices: tuple[str, ...] = ROLES
    #: False when it serves only some of the bench's devices. It then runs no procedures.
    is_whole: bool = True
    continues_queue: bool = False

    @property
    def state_folder(self) -> Path:
        """By the bench's name, so that a job queued for one bench never runs on another."""
        return self.runs_folder / ".server" / str(self.bench["name"])

    def shown_bench(self) -> dict[str, Any]:
        """For clients: without the simulation's truth, and without the devices' ports and key files."""
        shown = {**self.bench, "simulation": {}}
        for name, section in self.bench.items():
            if name != "procedures" and isinstance(section, dict) and "device" in section:
                shown[name] = {**section, "device": {"backend": section["device"]["backend"]}}
        return shown

    def keys(self) -> KeyFolder | None:
        return None if self.key_folder is None else KeyFolder(self.key_folder)
