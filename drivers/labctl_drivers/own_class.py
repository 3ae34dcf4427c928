"""The `python` backend: a laboratory's own class, from a plain file."""

import contextlib
import inspect
import itertools
import sys
import types
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, create_model

from labctl.bench.backend import Backend, BackendContext
from labctl.bench.devices import Frame, Region
from labctl.errors import DeviceError, InputError, LabctlError
from labctl.files.access import require_file, suggestion
from labctl.files.checked import Origin, Origins, validate
from labctl.files.faults import describe_fault

#: Of what sets the exposure time of a camera in shared memory.
EXPOSURE_ROLE = "camera's exposure"
#: What a class must have. A camera, monitor or filter can do no harm, so it may leave out `make_safe`.
_NEEDED = {
    "mirror": ("apply", "make_safe"),
    "camera": ("expose",),
    "stage": ("set_inserted", "is_inserted", "rotate", "angle_deg", "home", "make_safe"),
    "laser": (
        "set_emission",
        "is_emitting",
        "set_power",
        "power_fraction",
        "is_interlock_closed",
        "make_safe",
    ),
    "monitor": ("read_power_w",),
    "filter": ("set_band", "band"),
    EXPOSURE_ROLE: ("set_exposure",),
}
_serial_numbers = itertools.count()


class OwnClassOptions(BaseModel):
    """Any other key is an argument of the class. Imports and `Path` arguments start from the file's folder.

    `describe` and `close` are optional, and so is `make_safe` for a camera, a monitor or a filter. A further
    device's calls are journalled, and a server's clients cannot make them.
    """

    model_config = ConfigDict(extra="allow", use_attribute_docstrings=True)

    file: Path
    """A Python file. It may import others from its folder."""
    class_name: str = Field(alias="class")
    """The class in it."""


class OwnDevice:
    """The laboratory's object, with defaults for what it may leave out, and faults traced to their line."""

    def __init__(self, options: OwnClassOptions, context: BackendContext) -> None:
        self._options = options
        self._context = context
        module = _module(options.file, context.shared)
        kind = getattr(module, options.class_name, None)
        if not callable(kind):
            classes = [name for name, value in vars(module).items() if inspect.isclass(value)]
            raise InputError(
                f"{options.file} has no class {options.class_name}.{suggestion(options.class_name, classes)}"
            )
        self._own = self._traced(kind)(**_arguments(kind, options, context))
        needed = _NEEDED.get(context.kind, ("make_safe",))
        if context.kind == "stage" and getattr(context.settings, context.role).is_fixed:
            needed = tuple(name for name in needed if not name.endswith("inserted"))
        if missing := [name for name in needed if not callable(getattr(self._own, name, None))]:
            with contextlib.suppress(Exception):
                self.close()
            raise InputError(
                f"{options.class_name} in {options.file} lacks {', '.join(missing)}. "
                "`labctl init` gives a template for each role."
            )
        # Set here, because a test for a protocol does not go through `__getattr__`.
        for name in dir(type(self._own)):
            if name[0] != "_" and inspect.isfunction(getattr(type(self._own), name, None)):
                setattr(self, name, self._traced(getattr(self._own, name)))
        if context.role == "camera":
            self.expose = self._expose

    def __getattr__(self, name: str) -> Any:
        if name[0] == "_":
            raise AttributeError(name)
        member = getattr(self._own, name)
        return self._traced(member) if callable(member) else member

    def describe(self) -> str:
        return f"{self._options.class_name} in {self._options.file.name}"

    def make_safe(self) -> None:
        self._call_if_present("make_safe")

    def close(self) -> None:
        self._call_if_present("close")

    def _call_if_present(self, name: str) -> None:
        self._traced(getattr(self._own, name, lambda: None))()

    def _traced(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if inspect.iscoroutinefunction(function) or inspect.isgeneratorfunction(function):

            def refuse(*arguments: Any, **keywords: Any) -> None:
                raise DeviceError(
                    f"{function.__name__} would do nothing. Write it with no async and no yield"
                )

            return refuse

        def call(*arguments: Any, **keywords: Any) -> Any:
            try:
                return function(*arguments, **keywords)
            except LabctlError:
                raise
            except (Exception, SystemExit) as error:
                raise DeviceError(describe_fault(error, self._options.file)) from error

        return call

    def _expose(self, exposure_s: float, region: Region) -> Frame:
        started_s = self._context.clock.now_s()
        taken = self._traced(self._own.expose)(exposure_s, region)
        frame = taken if isinstance(taken, Frame) else Frame(taken, exposure_s, region, started_s)
        # A copy, since a camera's buffer or shared memory is written again.
        counts = np.array(frame.counts)
        whole = self._context.settings.camera.shape
        if counts.dtype.kind not in "iuf" or counts.shape not in (whole, region[2:]):
            raise DeviceError(
                f"expose gave {counts.dtype} of shape {counts.shape}. Return counts [y, x], of the region, "
                f"{region[2:]}, or of camera.shape, {whole}"
            )
        if counts.shape == whole:
            return Frame(counts[region.slices], frame.exposure_s, region, frame.started_s)
        return Frame(counts, frame.exposure_s, frame.region, frame.started_s)


def _module(path: Path, shared: dict[str, Any]) -> types.ModuleType:
    """Once for each bench, so that the classes of one file can share a connection."""
    key = f"python {path}"
    if key not in shared:
        require_file(path)
        module = types.ModuleType(f"_labctl_device_{next(_serial_numbers)}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        # Last, so that a file beside it cannot hide a library. It stays, for imports inside methods.
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        try:
            exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            raise InputError(f"cannot load {describe_fault(error, path)}") from error
        shared[key] = module
    return typing.cast(types.ModuleType, shared[key])


def _arguments(kind: Callable[..., Any], options: OwnClassOptions, context: BackendContext) -> dict[str, Any]:
    """The bench file's other keys, checked against the class's own signature."""
    parameters = dict(inspect.signature(kind).parameters)
    try:
        hints = typing.get_type_hints(kind.__init__ if inspect.isclass(kind) else kind, include_extras=True)
    except (NameError, TypeError):
        hints = {}
    own: dict[str, Any] = {"context": context} if parameters.pop("context", None) else {}
    given = options.model_extra or {}
    origins = Origins(Origin(f"the options of {options.class_name}", options.file.parent))
    packaged = hints.get("options")
    if inspect.isclass(packaged) and issubclass(packaged, BaseModel):
        # As a packaged backend takes them.
        return own | {"options": validate(packaged, given, origins)[0]}
    fields: dict[str, Any] = {
        name: (hints.get(name, Any), ... if each.default is each.empty else each.default)
        for name, each in parameters.items()
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    }
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    config = ConfigDict(
        extra="allow" if takes_any else "forbid", arbitrary_types_allowed=True, protected_namespaces=()
    )
    values = validate(create_model(options.class_name, __config__=config, **fields), given, origins)[0]
    return own | {name: value for name, value in values if name in given}


OWN_CLASS = Backend(OwnClassOptions, OwnDevice)
