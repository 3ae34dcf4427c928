"""One device of an INDI server, through indipyclient: what it last said, and questions with deadlines."""

import asyncio
import collections
import contextlib
import logging
import math
import socket
import threading
import time
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, NamedTuple

from pydantic import Field

from labctl.bench.file.section import Section
from labctl.errors import DeviceError
from labctl_drivers.links.vendor import import_vendor

_TICK_S = 0.02
#: In these states of its `fsm`, a MagAO-X device goes on showing its last values.
_OUT_OF_ORDER = ("POWEROFF", "NODEVICE", "NOTCONNECTED", "ERROR", "FAILURE")

# It would print each attempt to connect.
logging.getLogger("indipyclient").addHandler(logging.NullHandler())


class IndiOptions(Section):
    address: str = Field(pattern=r"^[^\s/]+:\d{1,5}$")
    """The INDI server, as HOST:PORT. Its usual port is 7624."""
    name: str = Field(min_length=1)
    """The device's name on that server."""
    timeout_s: float = Field(default=5.0, gt=0.0, le=600.0)
    """The wait for one reply, or for a frame beyond its exposure."""


class Report(NamedTuple):
    """What a device said of one property. A number that was never set is NaN, and a switch is a bool."""

    #: Idle, Ok, Busy or Alert. Standard devices rest at Ok, and MagAO-X's at Idle.
    state: str
    values: dict[str, Any]


class IndiDevice:
    """Connects the device if need be, and waits until it has the property `needed`."""

    def __init__(self, options: IndiOptions, needed: str, with_frames: bool = False) -> None:
        self._options = options
        self.label = f"the INDI device {options.name} at {options.address}"
        #: By property. Each is told every report, on the client's thread.
        self.watchers: dict[str, Callable[[Report], None]] = {}
        #: Held while a report is taken in, and notified afterwards.
        self.news = threading.Condition()
        self.reports: dict[str, Report] = {}
        self._definitions: collections.Counter[str] = collections.Counter()
        self._last_words = ""
        self._client = _make_client(options, self._hear)
        self._client.enableBLOBdefault = "Also" if with_frames else "Never"
        self._loop = asyncio.new_event_loop()
        # A lost connection shows as a missed deadline.
        self._loop.set_exception_handler(lambda loop, failure: None)
        self._task = self._loop.create_task(self._client.asyncrun())
        threading.Thread(target=self._serve, name=self.label, daemon=True).start()
        try:
            self.wait(
                lambda: self._client.connected, "cannot be reached; check `address`, and that its server runs"
            )
            self.wait(
                lambda: needed in self.reports or "CONNECTION" in self.reports,
                f"is not there, or has no {needed}; check `name` and `property`",
            )
            if "CONNECTION" in self.reports and not self.reports["CONNECTION"].values["CONNECT"]:
                self.send("CONNECTION", {"CONNECT": True})
            self.wait(lambda: needed in self.reports, f"has no {needed}; check its power, and `property`")
            # The answer comes behind the rest of its definitions.
            self.read(needed)
        except BaseException:
            self.close()
            raise

    def describe(self) -> str:
        return f"INDI {self._options.name}"

    @property
    def fsm_state(self) -> str:
        """Empty for a standard device."""
        return str(self.reports.get("fsm", Report("", {})).values.get("state", ""))

    def latest(self, name: str) -> Report:
        """Asks nothing: a device tells every client of each change."""
        if self.fsm_state in _OUT_OF_ORDER:
            raise self.failure(f"is in the state {self.fsm_state}; check its cable and power")
        if (report := self.reports.get(name)) is None:
            raise self.failure(f"has no {name} now; check that it is connected, and that its server runs")
        return report

    def read(self, name: str) -> Report:
        """A device answers in order, so this also shows that it has taken every command before."""
        self.latest(name)
        before = self._definitions[name]
        self._submit(self._client.send_getProperties(self._options.name, name))
        self.wait(
            lambda: self._definitions[name] > before or name not in self.reports,
            "does not answer; check that it and its server run",
        )
        return self.latest(name)

    def send(self, name: str, values: Mapping[str, float | bool]) -> None:
        """Returns at once."""
        if unknown := values.keys() - self.latest(name).values.keys():
            raise self.failure(f"has no {name}.{min(unknown)}; check `name` and `property`")
        members = {
            key: ("Off", "On")[value] if isinstance(value, bool) else f"{value:.12g}"
            for key, value in values.items()
        }
        self._last_words = ""
        self._submit(self._client.send_newVector(self._options.name, name, members=members))

    def press(self, buttons: Mapping[str, str]) -> str | None:
        """Switch on the first of these property: element pairs that it has, and return the property."""
        name = next((name for name in buttons if name in self.reports), None)
        if name is not None:
            self.send(name, {buttons[name]: True})
        return name

    def wait(self, is_done: Callable[[], object], fault: str, timeout_s: float | None = None) -> None:
        """`is_done` is tried at each report, and often between them. It may raise."""
        timeout_s = timeout_s or self._options.timeout_s
        deadline_s = time.monotonic() + timeout_s
        with self.news:
            while not is_done():
                if time.monotonic() > deadline_s:
                    raise self.failure(f"{fault} (waited {timeout_s:.3g} s)")
                self.news.wait(_TICK_S)

    def await_news(self, name: str, known: Report) -> None:
        """Until a later report, or for a moment."""
        with self.news:
            self.news.wait_for(lambda: self.reports.get(name) is not known, _TICK_S)

    def failure(self, text: str) -> DeviceError:
        return DeviceError(f"{self.label} {text}" + (self._last_words and f". Last word: {self._last_words}"))

    def close(self) -> None:
        with contextlib.suppress(RuntimeError):  # It is closed already.
            self._loop.call_soon_threadsafe(self._task.cancel)

    def _submit(self, sending: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(sending, self._loop)

    def _serve(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop), contextlib.suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._task)

    def _hear(self, event: Any) -> None:
        if event.devicename not in (None, self._options.name):
            return
        kind, name = event.eventtype, event.vectorname
        with self.news:
            if event.devicename:
                self._last_words = getattr(event, "message", "") or self._last_words
            if kind == "ConnectionLost" or (kind == "Delete" and name is None):
                self.reports.clear()
            elif kind == "Delete":
                self.reports.pop(name, None)
            elif kind.startswith(("Define", "Set")):
                self._definitions[name] += kind.startswith("Define")
                # The library's own state turns Busy as it sends, which is no word of the device's.
                state = event.state or self.reports[name].state
                self.reports[name] = Report(state, _values(event.vector))
                if name in self.watchers:
                    self.watchers[name](self.reports[name])
            self.news.notify_all()


def _values(vector: Any) -> dict[str, Any]:
    if vector.vectortype == "NumberVector":
        return {key: vector.getfloatvalue(key) for key in vector}
    return {
        key: value == "On" if vector.vectortype == "SwitchVector" else value for key, value in vector.items()
    }


def _make_client(options: IndiOptions, hear: Callable[[Any], None]) -> Any:
    library = import_vendor("indipyclient", "install it with `pip install 'labctl[indi]'`")

    class Client(library.IPyClient):  # type: ignore[misc, name-defined]
        async def rxevent(self, event: Any) -> None:
            if event.eventtype == "ConnectionMade":
                await self.send_getProperties()
            # indiserver holds back a frame until its last message is acknowledged: on Linux, for 40 ms.
            if self.connected and (at_once := getattr(socket, "TCP_QUICKACK", None)):
                with contextlib.suppress(OSError):
                    self._writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, at_once, 1)
            hear(event)

        async def send_getProperties(self, devicename: str = "", vectorname: str | None = None) -> None:
            """Asked for no one device, a server would send all its traffic and every camera's frames."""
            await super().send_getProperties(options.name, vectorname)

        async def _rxhandler(self, message: Any) -> None:
            """MagAO-X leaves a number blank until it is set. The library would read 0, or drop the report."""
            for member in message:
                if member.tag in ("defNumber", "oneNumber") and not (member.text or "").strip():
                    member.text = str(math.nan)
            await super()._rxhandler(message)

    host, _, port = options.address.rpartition(":")
    client = Client(host, int(port))
    client.enable_reports = False
    client.set_vector_timeouts(timeout_enable=False)
    return client
