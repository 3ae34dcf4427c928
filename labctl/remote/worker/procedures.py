"""The procedures that a client may name, and the parameters that it may give them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from labctl.bench.settings import BenchSettings
from labctl.engine.runner import plan_run
from labctl.engine.scripting.scripts import find_script, list_scripts, load_script, script_paths
from labctl.errors import InputError
from labctl.files.access import suggestion
from labctl.records.folder import RunFolder
from labctl.remote.server.setup import Setup


class Procedures:
    def __init__(self, setup: Setup, settings: BenchSettings) -> None:
        self._folders = setup.procedure_folders
        self._runs_folder = setup.runs_folder.resolve()
        self._settings = settings

    def describe(self) -> list[dict[str, Any]]:
        """With the defaults that a run on this bench would really take."""
        listed = list_scripts(self._folders)
        for entry in listed:
            properties = entry.get("parameters", {}).get("properties", {})
            for name, section in self._settings.procedures.items():
                if name.replace("_", "-") == entry["name"]:
                    for key in section.keys() & properties.keys():
                        properties[key]["default"] = section[key]
        return listed

    def check(self, procedure: str, parameters: dict[str, Any]) -> None:
        path, confined = self.resolve(procedure, parameters)
        plan_run(path, self._settings, parameters=confined)

    def resolve(self, procedure: str, parameters: dict[str, Any]) -> tuple[Path, dict[str, Any]]:
        """The script, by name alone, and the parameters, with every path taken inside the runs folder."""
        paths = script_paths(self._folders)
        path = paths.get(procedure.replace("_", "-"))
        if path is None:
            raise InputError(
                f"the server has no procedure {procedure!r}; it has: {', '.join(paths)}."
                + suggestion(procedure, list(paths))
            )
        script = load_script(path)
        values = script.validate(self._settings, parameters).model_dump()
        confined = {name: self._rebase(given, values.get(name)) for name, given in parameters.items()}
        values = script.validate(self._settings, confined).model_dump(include=set(confined))
        for name, value in values.items():
            if not all(each.resolve().is_relative_to(self._runs_folder) for each in _paths_in(value)):
                raise InputError(f"{name}: a client's path must lie in the server's runs folder; name a run")
        return path, confined

    def require_own_script(self, run_folder: Path) -> None:
        """A run that was started by hand may name any script, and a client may start only the server's."""
        script = find_script(RunFolder(run_folder).description().get("script_source") or "").resolve()
        if script not in {path.resolve() for path in script_paths(self._folders).values()}:
            raise InputError(f"{script.name} is not among the server's procedures; use `labctl resume` there")

    def _rebase(self, given: Any, validated: Any) -> Any:
        if isinstance(validated, Path) and isinstance(given, str):
            return str(self._runs_folder / given)
        if isinstance(given, list) and isinstance(validated, list | tuple):
            return [self._rebase(*pair) for pair in zip(given, validated, strict=False)]
        if isinstance(given, dict) and isinstance(validated, dict):
            return {key: self._rebase(item, validated.get(key)) for key, item in given.items()}
        return given


def _paths_in(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict):
        yield from _paths_in([*value, *value.values()])
    elif isinstance(value, list | tuple | set | frozenset):
        for item in value:
            yield from _paths_in(item)
