"""What a procedure is given: the `Lab`, and the `step` decorator."""

import functools
import inspect
import typing
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from labctl.arrays import IntegerArray, RealArray
from labctl.bench.clock import Clock
from labctl.bench.devices import Frame, Region
from labctl.bench.file.conditions import conditions_of
from labctl.bench.guard.filter import GuardedFilter
from labctl.bench.guard.imaging import GuardedCamera, GuardedMirror
from labctl.bench.guard.light import GuardedLaser
from labctl.bench.guard.monitor import GuardedMonitor
from labctl.bench.guard.stage import GuardedStage
from labctl.bench.settings import BenchSettings
from labctl.engine.scripting.replay import Sequencer
from labctl.errors import InputError
from labctl.files.access import suggestion
from labctl.optics.detector import DetectorGeometry
from labctl.records.atomic import plain
from labctl.records.calibrations import CalibrationStore
from labctl.records.codec import refuse_unit
from labctl.records.folder import RunFolder
from labctl.records.frames import StoredFrame, axis_cards
from labctl.records.jones import write_jones, write_polarizers
from labctl.records.result import write_result
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.retrieval.jones_pupil import JonesPupil
from labctl.sensing.retrieval.polarizer_maps import PolarizerMaps

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

#: Keys of summary.json that only the engine sets.
RESERVED_KEYS = frozenset(
    ("format_version", "status", "error", "procedure", "bench", "seed", "warnings", "steps", "run")
)


def step(
    function: Callable[Concatenate["Lab", Arguments], Result],
) -> Callable[Concatenate["Lab", Arguments], Result]:
    """Store what `function(lab, ...)` returns. After a crash it returns that again, without running."""

    @functools.cache
    def result_hint() -> Any:
        hint = inspect.get_annotations(function).get("return", Any)
        holder = type("Holder", (), {"__annotations__": {"result": hint}})
        return typing.get_type_hints(holder, inspect.unwrap(function).__globals__, {})["result"]

    @functools.wraps(function)
    def run(lab: "Lab", /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not isinstance(lab, Lab):
            raise InputError(f"the step {function.__name__} needs the lab as its first argument.")
        body = functools.partial(function, lab, *arguments, **keywords)
        return cast(Result, lab._sequencer.run_step(function.__name__, body, result_hint()))

    return run


class _Replayed:
    """Stands for a device or the clock, and passes each use through the sequencer."""

    _name: str
    _target: object
    _sequencer: Sequencer

    def __init__(self, name: str, target: object, sequencer: Sequencer) -> None:
        vars(self).update(_name=name, _target=target, _sequencer=sequencer)

    def __setattr__(self, attribute: str, value: Any) -> None:
        # It would change this stand-in, and never reach the device.
        raise AttributeError(f"lab.{self._name}.{attribute} cannot be set. Call one of the device's methods.")

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_") or not hasattr(self._target, attribute):
            near = suggestion(attribute, [each for each in dir(self._target) if each[0] != "_"])
            raise AttributeError(f"lab.{self._name} has no {attribute!r}{f'.{near}' if near else ''}")
        name = f"{self._name}.{attribute}"
        member = getattr(self._target, attribute)
        if not callable(member):
            return self._sequencer.call(name, lambda: getattr(self._target, attribute), type(member))

        @functools.wraps(member)
        def call(*arguments: Any, **keywords: Any) -> Any:
            _refuse_units([arguments, keywords])
            action = functools.partial(member, *arguments, **keywords)
            return self._sequencer.call(name, action, may_pause=attribute == "sleep")

        return call


class _Devices(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        cure = suggestion(str(name), list(self)) or " Add it under `devices` in the bench file."
        raise InputError(f"the bench has no further device named {name}.{cure}")


def _refuse_units(value: Any) -> None:
    refuse_unit(value)
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            _refuse_units(item)


@dataclass(frozen=True)
class KeptResult:
    """Where and in what state the estimate was measured, for scoring."""

    estimate: Estimate
    pixels: IntegerArray
    surface_m: RealArray
    at_s: float | None = None
    #: The band's centre. None in older runs, for the bench file's.
    wavelength_m: float | None = None


class Lab:
    """The bench and the run's records, as a procedure sees them. Use it from one thread.

    Its devices have the methods of their roles, behind the guard. `mirror.surface_m` is the last shape
    applied, and `laser.allowed_power_fraction()` the most that the guard accepts now. `camera.expose` saves
    its frame, by default of the whole detector, but does not read the monitor. A run starts in the bench
    file's band.
    """

    def __init__(self, sequencer: Sequencer, *, seed: int, attempt: int, bench_fingerprint: str) -> None:
        self._sequencer = sequencer
        self._recorder = sequencer.recorder
        bench = self._recorder.bench
        #: The bench file, without its `simulation` section.
        self.settings: BenchSettings = bench.settings.model_copy(update={"simulation": {}})
        self._cards = self._recorder.cards
        self.seed = seed
        #: The number of resumes so far.
        self.attempt = attempt
        #: Equal for runs on the same bench settings and, if simulated, the same seed.
        self.bench_fingerprint = bench_fingerprint
        self.folder: Path = self._recorder.folder.path
        #: `now_s()` and `sleep(duration_s)`. A simulated wait passes at once, and a stop ends any wait.
        self.clock = cast(Clock, _Replayed("clock", bench.clock, sequencer))
        #: One or two, by role.
        self.mirrors = {
            role: cast(GuardedMirror, _Replayed(role, each, sequencer))
            for role, each in bench.mirrors.items()
        }
        self.mirror = self.mirrors["mirror"]
        self.polarizer = cast(GuardedStage, _Replayed("polarizer", bench.polarizer, sequencer))
        self.analyzer = cast(GuardedStage, _Replayed("analyzer", bench.analyzer, sequencer))
        self.laser = cast(GuardedLaser, _Replayed("laser", bench.laser, sequencer))
        self.monitor = cast(GuardedMonitor, _Replayed("monitor", bench.monitor, sequencer))
        #: The bench file's further devices, by name.
        self.devices = _Devices(
            {name: _Replayed(f"devices[{name!r}]", each, sequencer) for name, each in bench.devices.items()}
        )
        camera = _Replayed("camera", bench.camera, sequencer)

        def expose(exposure_s: float, region: Region | None = None) -> Frame:
            stored = self._saved_frame(exposure_s, region, "", reads_monitor=False)
            return Frame(stored.counts, stored.exposure_s, stored.region, stored.started_s)

        expose.__qualname__ = "lab.camera.expose"
        vars(camera)["expose"] = expose
        self.camera = cast(GuardedCamera, camera)

    @functools.cached_property
    def calibration_store(self) -> CalibrationStore:
        conditions = conditions_of(self._recorder.bench.settings, self.seed)
        return CalibrationStore(self.settings, conditions, self.bench_fingerprint)

    @property
    def second_mirror(self) -> GuardedMirror:
        if "second_mirror" not in self.mirrors:
            raise InputError("the bench has one mirror. Add a `second_mirror` section to the bench file.")
        return self.mirrors["second_mirror"]

    @property
    def filter(self) -> GuardedFilter:
        if (guard := self._recorder.bench.filter) is None:
            raise InputError("the bench has no filter. Add a `filter` section to the bench file.")
        return cast(GuardedFilter, _Replayed("filter", guard, self._sequencer))

    def take_frame(self, exposure_s: float, region: Region | None = None, purpose: str = "") -> StoredFrame:
        """Expose between two readings of the monitor, and save the frame. By default, the whole detector."""
        return self._saved_frame(exposure_s, region, purpose, reads_monitor=True)

    def _saved_frame(
        self, exposure_s: float, region: Region | None, purpose: str, reads_monitor: bool
    ) -> StoredFrame:
        refuse_unit(exposure_s)
        region = Region(0, 0, *self.settings.camera.shape) if region is None else region
        frames, in_step = self._sequencer.frames, self._sequencer.is_in_step
        taken: list[StoredFrame] = []

        def take() -> str:
            taken.append(
                frames.take(exposure_s, region, purpose, reads_monitor=reads_monitor, in_step=in_step)
            )
            self._sequencer.note_frame()
            return taken[-1].name

        name = self._sequencer.call("take_frame", take, may_pause=True)
        return taken[-1] if taken else self._recorder.folder.frame(name)

    def ask(self, text: str) -> str:
        """Wait for the operator's answer."""
        return str(self._sequencer.call("ask", lambda: self._recorder.ask(text)))

    def bench_time_s(self) -> float:
        """The time on the bench's clock that the run has had, without the time between its attempts."""
        return float(self._sequencer.call("bench_time_s", lambda: self._sequencer.bench_time_s))

    def log(self, text: str) -> None:
        self._say("log", str(text), level="info")

    def detail(self, text: str) -> None:
        """A line that needs nothing of the operator. The terminal shows it only with --verbose."""
        self._say("log", str(text), level="info", is_detail=True)

    def warn(self, text: str) -> None:
        """Say it now, and again in the summary, the report and the exit message."""
        self._say("warning", str(text), level="warning")

    def _say(self, kind: str, text: str, **how: Any) -> None:
        if self._sequencer.note(kind, text=text):
            self._recorder.emit("log", text=text, **how)

    def progress(self, label: str, done: int, total: int) -> None:
        if not self._sequencer.is_replaying:
            self._recorder.emit("progress", label=label, done=int(done), total=int(total))

    def report_contrast(self, iteration: int, contrast: float) -> None:
        """Shown and plotted. The last is the summary's `contrast`, unless `summarize` gives another."""
        facts = plain({"iteration": iteration, "contrast": contrast})
        if self._sequencer.note("contrast", **facts):
            self._recorder.emit("contrast", **facts)

    def summarize(self, /, **values: Any) -> None:
        """Add JSON values to summary.json. The closing message lists the scalars."""
        if reserved := sorted(RESERVED_KEYS & values.keys()):
            raise InputError(f"the summary's {reserved[0]!r} is the engine's. Choose another name.")
        _refuse_units(values)
        self._sequencer.note("summary", values=plain(values))

    def keep(self, name: str, value: Any) -> None:
        """Store a named product, for `RunFolder.load`. Earlier values of that name stay, for `load_all`."""
        if self._sequencer.is_replaying:
            return
        for folder in self._shelves():
            file = folder.product_path(name).name
            folder.keep(name, value, sum(entry.get("file") == file for entry in self._sequencer.entries))
            self._sequencer.note("product", name=name, file=file)

    def keep_result(
        self,
        estimate: Estimate,
        pixels: IntegerArray,
        surface_m: RealArray,
        at_s: float | None = None,
        *,
        axes: DetectorGeometry | None = None,
    ) -> None:
        """Write result.fits. `surface_m` is the mirror's shape, without probes, during the measurement.

        On a bench that drifts, `at_s` is the time for which the result holds. By default, the end.
        `axes` are the star and the plate scale, if they were measured.
        """
        if self._sequencer.is_replaying:
            return
        pixels = np.asarray(pixels)
        kept = KeptResult(estimate, pixels, np.asarray(surface_m), at_s, self.settings.optics.wavelength_m)
        shape, cards = self.settings.camera.shape, axis_cards(self.settings, calibrated=axes)
        for folder in self._shelves():
            write_result(
                folder.result_path, estimate, pixels, detector_shape=shape, cards=self._cards, axes=cards
            )
        self.keep("result", kept)
        self._sequencer.note("result")

    def keep_jones_pupil(self, pupil: JonesPupil, polarizers: PolarizerMaps | None = None) -> None:
        """Write jones.fits and zernikes.csv, and polarizers.fits if their maps were measured with it."""
        if not self._sequencer.is_replaying:
            for folder in self._shelves():
                write_jones(folder, pupil, self._cards)
                if polarizers:
                    write_polarizers(folder, polarizers, self._cards)
        self.keep("jones_pupil", pupil)
        if polarizers:
            self.keep("polarizer_maps", polarizers)

    def _shelves(self) -> list[RunFolder]:
        """Where results and products go."""
        return [self._recorder.folder]

    def check_on_resume(self, check: Callable[[], None] | None) -> None:
        """Name the test that a resume must pass, once the devices are restored. None clears it.

        It raises MeasurementError to refuse the resume, and may take frames and move devices. Call this
        outside the steps that it covers: the body of a finished step does not run again.
        """
        self._sequencer.resume_check = check
