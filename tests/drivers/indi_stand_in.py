"""Small INDI devices on loopback, each on its own port. They speak the standard names or MagAO-X's."""

import base64
import contextlib
import io
from xml.etree import ElementTree

import numpy as np
from astropy.io import fits

from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl_simulators.emulators.light_path import LightPath
from labctl_simulators.emulators.wire import LOOPBACK, Instrument, Wire
from tests.drivers.rigs import SMALL


class StandIn(Instrument):
    """`values` has each property's elements: bools for a switch, None for a number that is still blank."""

    def __init__(self, name, is_standard, values):
        self.name, self.is_standard, self.values = name, is_standard, values
        self.resting = "Ok" if is_standard else "Idle"
        if is_standard:
            values["CONNECTION"] = {"CONNECT": False, "DISCONNECT": True}
        else:
            values["fsm"] = {"state": "READY"}
        self.states = dict.fromkeys(values, "Idle")
        self.commands = []
        Wire(self, "socket")
        self.section = {"address": f"{LOOPBACK}:{self.wire.tcp_port}", "name": name}

    def receive(self, pending):
        try:
            messages = ElementTree.fromstring(b"<all>%s</all>" % bytes(pending))
        except ElementTree.ParseError:
            return
        pending.clear()
        for message in (each for each in messages if each.get("device") == self.name):
            name = message.get("name")
            if message.tag == "getProperties":
                self.define(name)
            elif message.tag.startswith("new"):
                switches = {"On": True, "Off": False}
                asked = {
                    one.get("name"): switches[one.text] if one.text in switches else float(one.text)
                    for one in message
                }
                self.commands.append((name, asked))
                if name == "CONNECTION":
                    self.tell(name, "Ok", CONNECT=True, DISCONNECT=False)
                    self.define()
                else:
                    self.obey(name, asked)

    def obey(self, name, asked):
        self.tell(name, self.resting, **asked)

    def define(self, wanted=None):
        is_connected = not self.is_standard or self.values["CONNECTION"]["CONNECT"]
        for name in sorted(self.values, key=lambda name: name != "CONNECTION"):
            if wanted in (None, name) and (is_connected or name == "CONNECTION"):
                self._say("def", name)

    def tell(self, name, state, /, **changes):
        self.states[name] = state
        self.values[name] |= changes
        self._say("set", name)

    def _say(self, verb, name):
        first = next(iter(self.values[name].values()))
        kind = {bool: "Switch", str: "Text", bytes: "BLOB"}.get(type(first), "Number")
        tag, members = ("def" if verb == "def" else "one") + kind, ""
        for element, value in self.values[name].items():
            if kind == "BLOB":
                value = base64.b64encode(value).decode()
            text = ("Off", "On")[value] if kind == "Switch" else "" if value is None else value
            limits = 'format=".fits" size="1"' if kind == "BLOB" else 'format="%g" min="0" max="0" step="0"'
            members += f'<{tag} name="{element}" {limits}>\r\n{text}\r\n</{tag}>'
        about = f'device="{self.name}" name="{name}" state="{self.states[name]}" perm="rw" rule="AtMostOne"'
        self.wire.send(f"<{verb}{kind}Vector {about}>{members}</{verb}{kind}Vector>".encode())


class Mover(StandIn):
    """`arrive(place)` moves the optic. A place is a number, or the name of a preset."""

    def __init__(self, name, moved, place, arrive, presets=()):
        is_standard = moved.isupper()
        self.moved, self.place, self.arrive, self.presets = moved, place, arrive, presets
        self.read_as = {"ABS_ROTATOR_ANGLE": "ANGLE", "FILTER_SLOT": "FILTER_SLOT_VALUE"}.get(
            moved, "current"
        )
        values = {moved: self._showing(place) | ({} if is_standard or presets else {"target": None})}
        if moved == "ABS_ROTATOR_ANGLE":
            values["ROTATOR_ABORT_MOTION"] = {"ABORT": False}
        elif not is_standard:
            values |= {"stop": {"request": False}, "home": {"request": False}}
        #: It says that it moves after `lag_s`, and ends `travel_s` later.
        self.lag_s, self.travel_s = 0.0, 0.004
        #: "ignores", "never arrives" or "alert"; and a place that it reports on the way.
        self.fault = self.via = None
        self.step = 1e-9
        self._move = 0
        super().__init__(name, is_standard, values)
        self.section["property"] = moved

    def obey(self, name, asked):
        if name == "home":
            self.tell(name, "Busy", request=True)
            self.tell("fsm", "Idle", state="HOMING")
            self.go(0.0)
            self.wire.later(0.02, lambda: self.tell("fsm", "Idle", state="READY"))
            self.wire.later(0.02, lambda: self.tell(name, "Idle", request=False))
        elif name != self.moved:
            self._move += 1
            self.tell(self.moved, self.resting)
        elif self.fault != "ignores":
            self.values[name] |= {"target": asked["target"]} if "target" in asked else {}
            place = next(iter(asked)) if self.presets else asked.get("target", asked.get(self.read_as))
            self.go(place if self.presets else round(place / self.step) * self.step)

    def go(self, place):
        self._move += 1
        move = self._move

        def begin():
            self.tell(self.moved, "Busy", **self._showing(self.via or self.place))

        def end():
            if self.fault == "alert":
                self.tell(self.moved, "Alert")
            elif self._move == move and self.fault != "never arrives":
                self.place = place
                self.arrive(place)
                self.tell(self.moved, self.resting, **self._showing(place))

        self.wire.later(self.lag_s, begin) if self.lag_s else begin()
        self.wire.later(self.lag_s + self.travel_s, end)

    def _showing(self, place):
        return {name: name == place for name in self.presets} or {self.read_as: float(place)}


class Ccd(StandIn):
    def __init__(self, name, shape, expose):
        self.expose = expose
        #: What the next frames are exposed for instead, as if another program had asked for them.
        self.foreign_s = []
        values = {
            "CCD_EXPOSURE": {"CCD_EXPOSURE_VALUE": 0.0},
            "CCD_FRAME": {"X": 0, "Y": 0, "WIDTH": shape[1], "HEIGHT": shape[0]},
            "CCD_INFO": {"CCD_MAX_X": shape[1], "CCD_MAX_Y": shape[0], "CCD_BITSPERPIXEL": 32},
            "CCD_BINNING": {"HOR_BIN": 2, "VER_BIN": 2},
            "CCD_GAIN": {"GAIN": 90},
            "CCD1": {"CCD1": b""},
        }
        super().__init__(name, True, values)

    def obey(self, name, asked):
        if name != "CCD_EXPOSURE":
            return super().obey(name, asked)
        exposure_s = self.foreign_s.pop() if self.foreign_s else asked["CCD_EXPOSURE_VALUE"]
        region = Region(*(int(self.values["CCD_FRAME"][key]) for key in ("Y", "X", "HEIGHT", "WIDTH")))
        file = io.BytesIO()
        counts = np.asarray(self.expose(exposure_s, region), np.uint32)
        fits.writeto(file, counts, fits.Header({"EXPTIME": exposure_s}))
        self.tell(name, "Busy")
        self.wire.later(exposure_s, lambda: self.tell("CCD1", "Ok", CCD1=file.getvalue()))
        return self.wire.later(exposure_s, lambda: self.tell(name, "Ok"))


def bench_keys(sections):
    """Overrides that put these devices, by the names of `standing_in`, on a bench."""
    keys = {
        f"{role}.device": {
            "backend": "paired",
            **{half: {"model": "indi", **sections[f"{role} {half}"]} for half in ("rotator", "inserter")},
        }
        for role in ("polarizer", "analyzer")
    }
    return keys | {
        "camera.device": {"backend": "indi", **sections["camera"]},
        "laser.device": {"backend": "indi", **{part: sections[part] for part in ("attenuator", "block")}},
        "monitor.device": {"backend": "none"},
        "camera.min_exposure_s": 0.01,
        "camera.max_exposure_s": 0.02,
        "camera.saturation_counts": 65000,
    }


@contextlib.contextmanager
def standing_in(has_light=True, **options):
    """The devices by name, and a bench of them. The polarizer's names are standard, the rest MagAO-X's."""
    light = LightPath(load_bench(SMALL), seed=1).bench
    light.laser.set_power(1.0)
    devices = {
        "polarizer rotator": Mover("Rotator", "ABS_ROTATOR_ANGLE", 0.0, light.polarizer.rotate),
        "polarizer inserter": Mover(
            "Wheel", "FILTER_SLOT", 1, lambda at: light.polarizer.set_inserted(at == 2)
        ),
        "analyzer rotator": Mover("rot", "absDeg", 0.0, light.analyzer.rotate),
        "analyzer inserter": Mover(
            "slide", "presetName", "out", lambda at: light.analyzer.set_inserted(at == "in"), ("in", "out")
        ),
        "attenuator": Mover("atten", "attenuation", 0.0, lambda db: light.laser.set_power(10 ** (-db / 10))),
        "block": Mover(
            "block",
            "presetName",
            "in",
            lambda at: light.laser.set_emission(has_light and at == "out"),
            ("in", "out"),
        ),
        "camera": Ccd("CCD", load_bench(SMALL).camera.shape, lambda *how: light.camera.expose(*how).counts),
    }
    for name in ("analyzer inserter", "block"):
        devices[name].section |= {"in_slot": "in", "out_slot": "out"}
    sections = {name: device.section for name, device in devices.items()}
    for key, value in options.items():
        for name in sections.keys() - {"camera"}:
            sections[name][key] = value
    try:
        yield devices, load_bench(SMALL, bench_keys(sections))
    finally:
        for wait in (False, True):
            for device in devices.values():
                device.wire.unplug(wait)
