"""The server's own journal: who asked for what, and what was refused. Each run has its own as well."""

import logging
from pathlib import Path
from typing import Any

from labctl.remote import wire
from labctl.remote.documents import FORMAT_VERSION
from labctl.remote.server.jobs import timestamp


class ServerJournal:
    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)
        self._has_failed = False

    def record(self, who: str, method: str, **details: Any) -> None:
        """Never raises: a full disk must not block a stop."""
        entry = {
            "format_version": FORMAT_VERSION,
            "time": timestamp(),
            "who": who,
            "method": method,
            **details,
        }
        try:
            self._file.write(wire.dumps(entry) + b"\n")
        except OSError as error:
            if not self._has_failed:
                logging.getLogger(__name__).error("The server's journal cannot be written: %s", error)
            self._has_failed = True

    def close(self) -> None:
        self._file.close()
