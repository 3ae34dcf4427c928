"""The programs that a laboratory keeps running, with the simulator for their light."""

import collections
import contextlib
import importlib
import socketserver
import threading
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

from labctl.bench.devices import Region
from labctl.bench.settings import BenchSettings
from labctl_simulators.emulators.rack import Rack
from tests.drivers.stacks import services
from tests.drivers.stacks.services import Service

STAND_IN = "tests.drivers.stacks.image_streams"


class Laboratory:
    """A frame takes its light as it begins, and appears `latency_s` after it ends. Exposures take no time."""

    def __init__(self, settings, folder, seed=1):
        self.rack = Rack(settings, seed)
        self.path, self.bench = self.rack.path, self.rack.bench_file(folder / "maps")
        self.across = settings.mirror.actuators_across
        #: A flat that is far beyond the limits, which count from it.
        self.flat_m = (
            np.random.default_rng(0).uniform(-2, 2, (self.across,) * 2) * settings.mirror.max_stroke_m
        )
        self.surface_m = np.zeros_like(self.flat_m)
        self.latency_s, self.is_summing, self.is_filming = 0.0, True, True
        #: Held for each round of the programs.
        self.lock = threading.RLock()
        # The camera takes up a new exposure time two frames late.
        self._exposures_s = collections.deque([1e-3] * 3, maxlen=3)
        self._exposing, self._on_their_way = None, collections.deque()

    def settings(self, **devices):
        bench = self.bench | {
            role: self.bench[role] | {"device": self.bench[role]["device"] | changes}
            for role, changes in devices.items()
        }
        return BenchSettings.model_validate(bench)

    @contextlib.contextmanager
    def running(self):
        ended = threading.Event()

        def serve():
            while not ended.wait(0.003):
                with self.lock, self.path.lock:
                    self.round()

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield self
        finally:
            ended.set()
            thread.join()
            self.close()

    def close(self):
        self.rack.close()

    def move_mirror(self, surface_m):
        self.surface_m = surface_m
        # Another program may send NaN, of which the simulator can make no light.
        self.path.bench.mirror.apply(np.nan_to_num(surface_m))

    def frames_due(self):
        if self.is_filming and self._exposing is not None:
            self._on_their_way.append((time.monotonic(), self._exposing))
        while self._on_their_way and time.monotonic() >= self._on_their_way[0][0] + self.latency_s:
            yield self._on_their_way.popleft()[1]

    def begin_frame(self, exposure_s):
        self._exposures_s.append(exposure_s)
        whole = Region(0, 0, *self.path.settings.camera.shape)
        self._exposing = self.path.bench.camera.expose(self._exposures_s[0], whole).counts


class Milk(Laboratory):
    """cacao's sum, which takes out the mean, and a camera with MagAO-X's three axes. The rest is emulated."""

    def __init__(self, settings, folder, module=STAND_IN, seed=1):
        super().__init__(settings, folder, seed)
        self._library, self.images, self._counts = importlib.import_module(module), {}, None
        self.channels = [f"dm00disp{number:02d}" for number in range(4)]
        for name in ("dm00disp", *self.channels):
            self.make(name, np.zeros(self.flat_m.shape, "float32"))
        self.write_channel(0, self.flat_m)
        self.make("exptime", np.full((1, 1), 1e-3))
        self.make_camera(settings.camera.shape)
        own = {"file": str(Path(__file__).with_name("exposure.py")), "class": "Exposure", "module": module}
        common = {"backend": "shared-memory", "module": module}
        self.bench["mirror"]["device"] = common | {"stream": "dm00disp", "channel": 2}
        if second := settings.second_mirror:
            for name in ("dm01disp", "dm01disp00", "dm01disp01"):
                self.make(name, np.zeros((second.actuators_across,) * 2, "float32"))
            self.bench["second_mirror"]["device"] = common | {"stream": "dm01disp", "channel": 1}
        self.bench["camera"]["device"] = common | {"stream": "camsci", "latency_s": 0.0}
        self.bench["camera"]["device"]["exposure"] = {"backend": "python", **own}

    def make(self, name, values):
        with self.lock:
            if name in self.images:
                self.images[name].destroy()
            self.images[name] = self._library.Image()
            self.images[name].create(name, values.T)

    def make_camera(self, shape):
        self.make("camsci", np.zeros((1, *shape), "uint32"))

    def write_channel(self, number, surface_m):
        self.images[self.channels[number]].write((1e6 * surface_m).astype("float32", "C").T)

    def channel_m(self, number):
        return 1e-6 * self.images[self.channels[number]].copy().T.astype(float)

    def restart_mirror(self):
        with self.lock:
            for name in ("dm00disp", *self.channels):
                self.make(name, self.images[name].copy().T)

    def round(self):
        counts = [int(image.md.cnt0) for name, image in self.images.items() if name[-2:].isdigit()]
        if self.is_summing and counts != self._counts:
            self._counts, total_m = counts, sum(map(self.channel_m, range(4)))
            self.move_mirror(total_m - 1e-6 * (1e6 * self.flat_m).astype("float32"))
            self.images["dm00disp"].write((1e6 * (total_m - total_m.mean())).astype("float32", "C").T)
            if second := self.path.bench.second_mirror:
                total_um = self.images["dm01disp00"].copy() + self.images["dm01disp01"].copy()
                second.apply(1e-6 * total_um.T.astype(float))
                self.images["dm01disp"].write(np.asfortranarray(total_um))
        for counts in self.frames_due():
            rows = self.images["camsci"].copy().shape[1]
            self.images["camsci"].write(counts[None, :rows].astype("uint32").T)
        self.begin_frame(self.images["exptime"].copy().item())


class Catkit(Laboratory):
    """`mirror` is the last of a pair, in nanometres. The service clips, and does not say so."""

    channels = ("flat", "other", "labctl", "spare")

    def __init__(self, settings, folder, seed=1):
        super().__init__(settings, folder, seed)
        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), services.Requests)
        self._server.daemon_threads = True
        threading.Thread(target=self._server.serve_forever, args=(0.02,)).start()
        self._port, self._counts = self._server.server_address[1], None
        self._masks = np.ones((2, *self.flat_m.shape), bool)
        self._masks[0, 0, 0] = False
        fits.writeto(folder / "mask.fits", self._masks.astype("uint8"))
        zeros = np.zeros(self._masks.sum())
        fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(zeros + 20, name="COMMAND")]).writeto(
            folder / "gain.fits"
        )
        self.range_nm = 2000.0
        maps = {"device_actuator_mask_fname": folder / "mask.fits", "gain_map_fname": folder / "gain.fits"}
        edges_nm = [np.float32(1e9 * edge_m) for edge_m in settings.band.edges_m]
        self.services = services.TESTBEDS[self._port] = {
            "mirror": Service(
                maps | {"max_volts": 200, "channels": self.channels},
                **dict.fromkeys((*self.channels, "total_surface", "total_voltage"), zeros),
            ),
            "camera": Service(
                {},
                {"exposure_time": 1000, "gain": 0, "offset_x": 8, "offset_y": 0},
                images=np.zeros((9, 9), "float32"),
                is_acquiring=np.int8(0),
            ),
            "nkt": Service(
                emission=np.uint8(1),
                power_setpoint=np.float32(100),
                **dict(zip(("lwp_setpoint", "swp_setpoint"), edges_nm, strict=True)),
                nd_setpoint=np.float32(100),
                **{f"{name}_filter_moving": np.uint8(0) for name in ("nd", "swp", "lwp")},
            ),
            "meter": Service({"interval": 0.002}, power=np.zeros(1)),
        }
        self.write_channel(0, self.flat_m)
        self.is_jammed = False

        def named(service, key="backend", **options):
            return {
                key: "catkit2",
                "port": self._port,
                "service": service,
                "module": services.__name__,
            } | options

        devices = {
            "mirror": named("mirror", channel="labctl", flat_channels=["flat"], mirror_index=1),
            "camera": named("camera", latency_s=0.0),
            "laser": named("nkt", settle_s=0.0),
            "monitor": named("meter"),
            **({"filter": named("nkt")} if settings.filter else {}),
        }
        devices["mirror"]["metres_per_unit"] = 1e-9
        if settings.second_mirror:
            devices["second_mirror"] = devices["mirror"] | {"mirror_index": 0}
        for role in ("polarizer", "analyzer"):
            turn = {"unit": "deg", "min_position": 0, "max_position": 360}
            self.services[f"{role}_motor"] = Service(turn, command=np.zeros(1), current_position=np.zeros(1))
            places = {"positions": {"in_beam": "up", "up": 1, "out_of_beam": 2}}
            flip = Service(places, commanded_position=np.int8(2), current_position=np.int8(2))
            self.services[f"{role}_flip"] = flip
            rotator, inserter = named(f"{role}_motor", "model", still_s=0.02), named(f"{role}_flip", "model")
            devices[role] = {"backend": "paired", "rotator": rotator, "inserter": inserter}
        for role, device in devices.items():
            self.bench[role]["device"] = device

    def close(self):
        del services.TESTBEDS[self._port]
        self._server.shutdown()
        self._server.server_close()
        super().close()

    def number(self, service, name):
        return self.services[service].streams[name].get()[0].item()

    def put(self, service, name, values):
        stream = self.services[service].streams[name]
        stream.submit_data(np.atleast_1d(values).astype(stream.dtype))

    def write_channel(self, number, surface_m):
        self.put("mirror", self.channels[number], np.stack([0 * surface_m, 1e9 * surface_m])[self._masks])

    def channel_m(self, number):
        return self._ours_m(self.services["mirror"].streams[self.channels[number]].get())

    def restart_mirror(self):
        with self.lock:
            streams = self.services["mirror"].streams
            streams.update({name: services.DataStream(stream.get()) for name, stream in streams.items()})

    def _ours_m(self, command_nm):
        return 1e-9 * command_nm[-self.flat_m.size :].reshape(self.flat_m.shape)

    def round(self):
        for counts in self.frames_due():
            self.put("camera", "images", counts)
        bench, channels = self.path.bench, [self.services["mirror"].streams[name] for name in self.channels]
        counts = [channel.newest_available_frame_id for channel in channels]
        if self.is_summing and counts != self._counts:
            self._counts, total_nm = counts, sum(channel.get() for channel in channels)
            clipped_nm = np.clip(total_nm, -self.range_nm, self.range_nm)
            self.move_mirror(self._ours_m(clipped_nm) - self.flat_m)
            if bench.second_mirror:
                bench.second_mirror.apply(1e-9 * np.append(0, clipped_nm[: self.flat_m.size - 1]))
            self.put("mirror", "total_surface", total_nm)
            self.put("mirror", "total_voltage", 0.5 + 0.5 * clipped_nm / self.range_nm)
        for role, stage in (("polarizer", bench.polarizer), ("analyzer", bench.analyzer)):
            step_deg = (goal_deg := self.number(f"{role}_motor", "command")) - stage.angle_deg()
            # Like the real one, it passes over a position outside its range.
            if step_deg and 0 <= goal_deg <= 360 and not self.is_jammed:
                stage.rotate(stage.angle_deg() + np.clip(step_deg, -30, 30))
                self.put(f"{role}_motor", "current_position", stage.angle_deg())
            if not self.is_jammed:
                stage.set_inserted((place := self.number(f"{role}_flip", "commanded_position")) == 1)
                self.put(f"{role}_flip", "current_position", place)
        bench.laser.set_emission(bool(self.number("nkt", "emission")))
        bench.laser.set_power(self.number("nkt", "power_setpoint") / 100)
        if self.path.settings.filter:
            lower_m, upper_m = (1e-9 * self.number("nkt", f"{edge}_setpoint") for edge in ("lwp", "swp"))
            bench.filter.set_band((lower_m + upper_m) / 2, upper_m - lower_m)
        self.put("nkt", "lwp_filter_moving", self.is_jammed)
        self.put("meter", "power", bench.monitor.read_power_w())
        if self.number("camera", "is_acquiring"):
            self.begin_frame(self.services["camera"].properties["exposure_time"] / 1e6)
