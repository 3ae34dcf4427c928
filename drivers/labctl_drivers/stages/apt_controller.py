"""What every Thorlabs APT unit does alike: connecting, asking, and keeping what it says unasked."""

import time

from labctl.bench.clock import Clock
from labctl.errors import DeviceError
from labctl_drivers.links.line import Link
from labctl_drivers.links.readings import ATTEMPTS, agreed
from labctl_drivers.stages import apt_codec as codec
from labctl_drivers.stages.apt_codec import CHANNEL, Id
from labctl_drivers.stages.motion import Waiting
from labctl_drivers.stages.paired_options import AptOptions

AT_SWITCH, JOGGING, IN_MOTION, HOMED, MOTION_ERROR, ENABLED = 0x3, 0xC0, 0x230, 0x400, 0x4000, 0x80000000
_NO_NAMED_STAGE, _PRM1Z8 = 0, 6
_PURGE_PAUSE_S = 0.05


class AptController:
    def __init__(self, link: Link, options: AptOptions, models: tuple[str, ...], clock: Clock) -> None:
        self._link = link
        self._options = options
        self._waiting = Waiting(clock)
        self._name = f"{models[0]} on {link.port}"
        #: What the unit said unasked since the present move began, by id.
        self._events: dict[int, bytes] = {}
        time.sleep(_PURGE_PAUSE_S)
        link.discard_input()
        time.sleep(_PURGE_PAUSE_S)
        link.raise_rts()
        link.write(codec.encode(Id.NO_FLASH_PROGRAMMING) + codec.encode(Id.STOP_AUTOMATIC_STATUS))
        self._model, self._serial, stage = agreed(
            lambda: codec.decode_info(self._ask(Id.REQUEST_INFO, Id.INFO, channel=0)), f"the {self._name}"
        )
        if self._model not in models:
            raise DeviceError(f"expected a {self._name}, found a {self._model}; check `port`")
        if options.serial not in (None, str(self._serial)):
            raise DeviceError(f"the {self._name} has serial {self._serial}; check `port` and `serial`")
        # Homing switches a limit off, which would let a linear stage run into its end.
        if self._model == "KDC101" and stage not in (_NO_NAMED_STAGE, _PRM1Z8):
            raise DeviceError(
                f"the {self._name} drives a stage of type {stage}, perhaps a linear one, and no PRM1Z8; "
                "check `port`, or choose the right stage in Thorlabs' Kinesis software"
            )
        link.write(codec.encode(Id.ENABLE, CHANNEL, 1))

    def describe(self) -> str:
        return f"Thorlabs {self._model} {self._serial}"

    def _status(self) -> int:
        return agreed(
            lambda: (
                codec.decode_status(self._ask(Id.REQUEST_STATUS, Id.STATUS))
                & (AT_SWITCH | JOGGING | IN_MOTION | HOMED | MOTION_ERROR | ENABLED)
            ),
            f"the status of the {self._name}",
        )

    def _start(self, request: bytes) -> None:
        with self._link.lock:
            self._link.receive_waiting()
            while codec.take_message(self._link.pending):
                pass
            self._events.clear()
            self._waiting.check()
            self._link.write(request)

    def _raise_on_fault(self) -> None:
        for fault in (Id.DESCRIBED_FAULT, Id.FAULT):
            if fault in self._events:
                text = codec.decode_fault(self._events.pop(fault))
                raise DeviceError(f"the {self._name} reports {text}; look for an obstruction, and restart it")

    def _ask(self, request: Id, answer: Id, channel: int = CHANNEL) -> bytes:
        for _ in range(ATTEMPTS):
            with self._link.lock:
                self._link.receive_waiting()
                self._take(None)
                # Without the keep-alive, the unit stops reporting the ends of moves.
                self._link.write(codec.encode(Id.KEEP_ALIVE) + codec.encode(request, channel))
                deadline_s = time.monotonic() + self._options.timeout_s
                while time.monotonic() < deadline_s:
                    self._link.receive()
                    if (payload := self._take(answer)) is not None:
                        return payload
                # A torn message would swallow the start of the next.
                self._link.discard_input()
        raise DeviceError(f"no valid answer from the {self._name}; check its power and `port`")

    def _take(self, wanted: Id | None) -> bytes | None:
        while (message := codec.take_message(self._link.pending)) is not None:
            if message.id == wanted:
                return message.payload
            self._events[message.id] = message.payload
        return None
