"""Finds and loads procedure scripts, and validates their parameters."""

import inspect
import itertools
import os
import re
import sys
import textwrap
import threading
import types
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, PydanticUserError

from labctl.bench.settings import BenchSettings
from labctl.engine.scripting.parameters import Signature, read_signature
from labctl.errors import InputError, LabctlError
from labctl.files.access import nearest, suggestion
from labctl.files.checked import Origin, Origins, validate
from labctl.files.faults import describe_fault
from labctl.locations import shipped_folder

#: A built-in name, a script's path, or the function itself.
Procedure = str | Path | Callable[..., object]

_loading = threading.Lock()
_serial_numbers = itertools.count()
#: Modules imported from beside a script, with their files and the content that was imported.
_helpers: dict[str, tuple[Path, bytes]] = {}


@dataclass(frozen=True)
class Script:
    name: str
    path: Path
    source: bytes
    description: str
    function: Callable[..., object]
    check: Callable[[BenchSettings, dict[str, Any]], object] | None
    signature: Signature
    #: The modules that it imports from its own folder.
    helpers: tuple[Path, ...]
    #: False for a function that was handed over, as from a notebook.
    is_file: bool = True

    @property
    def address(self) -> str | None:
        """What `load_script` takes to load it again."""
        return (self.name if self.is_builtin else str(self.path)) if self.is_file else None

    @property
    def parameters(self) -> type[BaseModel]:
        return self.signature.model

    @property
    def is_builtin(self) -> bool:
        return self.path.parent == shipped_folder("procedures")

    def describe(self) -> dict[str, Any]:
        schema = self.parameters.model_json_schema()
        return {"name": self.name, "description": self.description, "parameters": schema}

    def near_misses(self, settings: BenchSettings) -> list[str]:
        """Sections of `procedures` that name no known script, and nearly name this one."""
        near = [name for name in settings.procedures if nearest(_name(name), [self.name], cutoff=0.85)]
        known = script_paths([self.path.parent]).keys() | {self.name}
        return [name for name in near if _name(name) not in known]

    def validate(
        self, settings: BenchSettings | None = None, given: Mapping[str, Any] | None = None
    ) -> BaseModel:
        """`given`, over the bench file's defaults, over the script's own."""
        origins = Origins(Origin(self.name, Path.cwd()))
        defaults: dict[str, Any] = {}
        for name, section in settings.procedures.items() if settings else ():
            if _name(name) == self.name:
                defaults |= section
        for key in defaults.keys() - (given or {}).keys():
            origins.of_key[(key,)] = Origin(f"the bench file's procedures.{self.name}", Path.cwd())
        values = validate(self.parameters, {**defaults, **(given or {})}, origins)[0]
        # A dataclass may check its fields against each other, and must do so before a device opens.
        self.signature.arguments(values)
        return values


def _name(stem: str) -> str:
    return stem.replace("_", "-")


def script_paths(folders: Iterable[Path] = ()) -> dict[str, Path]:
    """By name: the built-in scripts, then those in `folders`, which may replace them."""
    return {
        _name(path.stem): path
        for folder in (shipped_folder("procedures"), *folders)
        for path in sorted(Path(folder).glob("*.py"))
        if not path.name.startswith(("_", "."))
    }


def find_script(procedure: str | Path) -> Path:
    builtin = script_paths()
    if isinstance(procedure, str) and _name(procedure) in builtin:
        return builtin[_name(procedure)]
    path = Path(procedure).expanduser()
    if not path.is_file():
        choices = [*builtin, *(each.name for each in path.parent.glob("*.py"))]
        raise InputError(
            f"{procedure} is neither a script nor a built-in procedure ({', '.join(builtin)})."
            + suggestion(path.name, choices)
        )
    return path.resolve()


def list_scripts(folders: Iterable[Path] = ()) -> list[dict[str, Any]]:
    """Name, description and JSON Schema of each procedure; or name and error, if it does not load."""
    listed = []
    for name, path in script_paths(folders).items():
        try:
            if b"procedure" in path.read_bytes():
                listed.append(load_script(path).describe())
        except (LabctlError, OSError, PydanticUserError) as error:
            listed.append({"name": name, "error": str(error)})
    return listed


def doubt_defaults(settings: BenchSettings) -> list[str]:
    """What built-in procedures would refuse or pass over. No error: a lab's own copy may take other keys."""
    builtin = script_paths()
    doubts = []
    for name in settings.procedures:
        if _name(name) in builtin:
            try:
                load_script(_name(name)).validate(settings)
            except InputError as error:
                doubts += str(error).splitlines()
        elif near := nearest(_name(name), list(builtin), cutoff=0.85):
            doubts.append(f"the bench file's procedures.{name} is not built in. Did you mean {near}?")
    return doubts


def load_script(procedure: Procedure, name: str | None = None) -> Script:
    """By default it is named after its file or its function."""
    if not isinstance(procedure, str | os.PathLike):
        return _function_script(procedure, name)
    path = find_script(procedure)
    name = name or _name(path.stem)
    source = path.read_bytes()
    with _loading:
        module = _execute(path, source)
        helpers = tuple(sorted(file for key, (file, _) in _helpers.items() if _is_beside(key, file, path)))
    function = getattr(module, "procedure", None)
    if not callable(function):
        raise InputError(f"{path} has no procedure. Define `def procedure(lab: Lab, ...) -> None`.")
    check = getattr(module, "check", None)
    script = Script(
        name=name,
        path=path,
        source=source,
        description=(inspect.getdoc(function) or inspect.getdoc(module) or "").partition("\n")[0],
        function=function,
        # A step may be called `check` too.
        check=check if callable(check) and not hasattr(check, "__wrapped__") else None,
        signature=read_signature(function, name, str(path)),
        helpers=helpers,
    )
    weakref.finalize(script, sys.modules.pop, module.__name__, None)
    return script


def _function_script(function: Callable[..., object], name: str | None) -> Script:
    own = inspect.unwrap(function)
    if not inspect.isfunction(own):
        raise InputError(f"{function!r} is no procedure. Give a function, a script or a built-in name.")
    name = name or _name(re.sub(r"\W", "", own.__name__))
    return Script(
        name=name,
        path=Path(own.__code__.co_filename),
        source="\n\n".join(_sources(own, set())).encode(),
        description=(inspect.getdoc(function) or "").partition("\n")[0],
        function=function,
        check=None,
        signature=read_signature(function, name, own.__name__),
        helpers=(),
        is_file=False,
    )


def _sources(function: types.FunctionType, seen: set[types.FunctionType]) -> Iterator[str]:
    """Of the function, after those that it calls from the same notebook or module."""
    seen.add(function)
    try:
        source = textwrap.dedent(inspect.getsource(function))
    except OSError:
        source = f"# The source of {function.__name__} was not kept, as at a plain prompt.\n"
    for word in dict.fromkeys([*re.findall(r"\w+", source), *function.__code__.co_names]):
        called = function.__globals__.get(word)
        called = inspect.unwrap(called) if inspect.isfunction(called) else None
        if inspect.isfunction(called) and called.__globals__ is function.__globals__ and called not in seen:
            yield from _sources(called, seen)
    yield source


def _execute(path: Path, source: bytes) -> types.ModuleType:
    """From the bytes that are hashed, and under a name of its own, so that a running copy is undisturbed."""
    module = types.ModuleType(f"_labctl_script_{next(_serial_numbers)}")
    module.__file__ = str(path)
    _forget_stale_helpers(path)
    sys.modules[module.__name__] = module
    known = set(sys.modules)
    # Last on the path, so that a file beside the script cannot hide a library.
    sys.path.append(str(path.parent))
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        raise InputError(f"cannot load {describe_fault(error, path)}") from error
    finally:
        del sys.path[-1 - sys.path[::-1].index(str(path.parent))]
        for name in set(sys.modules) - known:
            file = Path(getattr(sys.modules[name], "__dict__", {}).get("__file__") or "")
            if _is_beside(name, file, path):
                _helpers[name] = (file, file.read_bytes())
    return module


def _forget_stale_helpers(script: Path) -> None:
    """A server loads scripts for days: it must not run an edited helper's old code, or another folder's."""

    def is_stale(name: str, file: Path, content: bytes) -> bool:
        is_hidden = any(script.parent.glob(f"{name}.py")) and not _is_beside(name, file, script)
        return is_hidden or not file.is_file() or file.read_bytes() != content

    if any(is_stale(name, *helper) for name, helper in _helpers.items()):
        while _helpers:
            sys.modules.pop(_helpers.popitem()[0], None)


def _is_beside(module_name: str, file: Path, script: Path) -> bool:
    package = module_name.partition(".")[0]
    if package in ("labctl", "labctl_drivers", "labctl_simulators"):
        return False
    return file == script.parent / f"{package}.py" or file.is_relative_to(script.parent / package)
