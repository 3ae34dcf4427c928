"""What a study asks for, and the jobs that it comes to."""

import hashlib
import inspect
import itertools
import json
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from labctl.bench.file import plugin_sections
from labctl.bench.file.section import Section
from labctl.bench.loading import builtin_benches
from labctl.bench.settings import BenchSettings
from labctl.engine.bookkeeping.provenance import describe_run
from labctl.engine.runner import plan_run
from labctl.engine.scripting.scripts import load_script, script_paths
from labctl.errors import InputError
from labctl.files.checked import Origin, Origins, absolute_path, validate
from labctl.files.yaml_file import read_yaml

MAX_JOBS = 100_000
#: A draw of true fields is much quicker than the start of a process.
DRAWS_IN_A_JOB = 50
_COLUMNS = {"case", "seed", "status", "error", "warnings", "frames", "run", "contrast", "relative_error"}

Seed = Annotated[int, Field(ge=0, lt=2**63)]


class Design(Section):
    """A name in `set`, `grid` or a case is a parameter, or a bench key with dots; `a+b` sets both."""

    format_version: Literal[1] = 1
    """The version of this format."""
    procedure: str
    """A built-in name or a script."""
    bench: str
    """A built-in name or a YAML file."""
    seeds: Annotated[int, Field(ge=1, le=MAX_JOBS)] | Annotated[list[Seed], Field(min_length=1)] = 3
    """How many, from 0; or a list of them."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Values for every run."""
    cases: dict[str, dict[str, Any] | None] = Field(default_factory=dict)
    """Named sets of values, each tried over the whole grid. A case may name another `bench`."""
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)
    """Every combination of these values is tried."""
    fields: bool = False
    """In place of runs, write each seed's true fields in a dug hole to fields.h5. For `dark-hole` only."""

    @property
    def seed_list(self) -> list[int]:
        return list(range(self.seeds) if isinstance(self.seeds, int) else dict.fromkeys(self.seeds))

    @property
    def factors(self) -> list[str]:
        """The columns that tell one setting from another."""
        return [*(["case"] if self.cases else []), *self.grid]


@dataclass(frozen=True)
class Job:
    """One run, or a batch of draws from `seed` on."""

    #: A hash of all that decides its numbers, so that a stored row is never used for anything else.
    key: str
    #: The value of each factor.
    labels: dict[str, Any]
    seed: int
    #: What a worker needs, as JSON.
    order: dict[str, Any]


def read_design(path: Path) -> Design:
    """A study file. A script or bench that it names by path is found from the file's folder."""
    document = read_yaml(path)
    origins = Origins(Origin(str(path), path.absolute().parent))
    origins.add_file(path, document.lines)
    design = validate(Design, document.data, origins)[0]

    def located(name: object, builtin: Collection[str]) -> str:
        return str(name if name in builtin else absolute_path(str(name), path.absolute().parent))

    for case in design.cases.values():
        if case and "bench" in case:
            case["bench"] = located(case["bench"], builtin_benches())
    procedure, bench = located(design.procedure, script_paths()), located(design.bench, builtin_benches())
    return design.model_copy(update={"procedure": procedure, "bench": bench})


def plan_jobs(design: Design) -> list[Job]:
    """Validates every setting first: a typing mistake should not wait for hours to show."""
    count = len(design.seed_list) * (len(design.cases) or 1) * math.prod(map(len, design.grid.values()))
    if count > MAX_JOBS:
        raise InputError(f"the study has {count:,} runs, and the limit is {MAX_JOBS:,}. Split it.")
    if taken := _COLUMNS & design.grid.keys():
        raise InputError(f"{min(taken)} names a column of the results, and cannot be varied. Use cases.")
    parameter_names = load_script(design.procedure).parameters.model_fields.keys()
    code_hash = _code_hash()
    jobs = []
    for labels, values in _settings(design):
        bench = str(values.pop("bench", design.bench))
        # A bench file's whole section, such as `simulation`, has no dot in its name.
        sections = BenchSettings.model_fields.keys() - parameter_names
        overrides = {name: value for name, value in values.items() if "." in name or name in sections}
        parameters = {name: value for name, value in values.items() if name not in overrides}
        try:
            order = _order(design.procedure, bench, parameters, overrides)
            if design.fields:
                _require_plain_digging(design.procedure, order["parameters"])
        except InputError as error:
            where = ", ".join(f"{name}={value}" for name, value in labels.items())
            raise InputError(f"with {where}: {error}" if where else str(error)) from error
        text = json.dumps({**order, "script_source": None, "code": code_hash}, sort_keys=True)
        seeds = design.seed_list
        for first in range(0, len(seeds), DRAWS_IN_A_JOB if design.fields else 1):
            seed, draws = seeds[first], seeds[first : first + DRAWS_IN_A_JOB] if design.fields else None
            key = hashlib.sha256(f"{draws or seed} {text}".encode()).hexdigest()[:16]
            jobs.append(Job(key, labels, seed, {**order, "seed": seed, "draws": draws}))
    return jobs


def _require_plain_digging(procedure: str, parameters: dict[str, Any]) -> None:
    if procedure != "dark-hole" or any(map(parameters.get, ("start_from", "wavelengths_m", "split"))):
        raise InputError(
            "fields are drawn in one band, from a flat mirror. Give the procedure dark-hole, "
            "without start_from, wavelengths_m or split."
        )


def require_simulated(settings: BenchSettings) -> None:
    for role, section in settings.device_sections.items():
        if (backend := section.backend) not in ("simulated", "none"):
            raise InputError(
                f"a study never touches real devices, and the {role}'s backend is {backend}. "
                "Give every role `device: {backend: simulated}`, and name no further devices."
            )


def _code_hash() -> str:
    """Of the code that makes the numbers: in a clone it changes while the release number does not."""
    simulator = Path(inspect.getfile(plugin_sections.simulation_options())).parent
    own = [Path(__file__).parents[1] / name for name in ("bench", "instrument", "optics", "sensing", "steps")]
    files = [path for folder in (simulator, *own) for path in sorted(folder.rglob("*.py"))]
    files.append(Path(__file__).with_name("draws.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _settings(design: Design) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The labels and the values of each combination."""
    fixed = _untied(design.set)
    for name, case in (design.cases or {"": None}).items():
        own = _untied(case or {})
        if clash := (own.keys() | fixed.keys()) & _untied(design.grid).keys():
            raise InputError(f"{min(clash)} is both varied and set. Keep one.")
        for combination in itertools.product(*design.grid.values()):
            point = dict(zip(design.grid, combination, strict=True))
            # Overrides apply in order, so what a case sets must come after the sections that hold it.
            values = {key: value for key, value in fixed.items() if key not in own} | own | _untied(point)
            yield ({"case": name} if design.cases else {}) | point, values


def _untied(values: dict[str, Any]) -> dict[str, Any]:
    return {name.strip(): value for names, value in values.items() for name in names.split("+")}


def _order(
    procedure: str, bench: str, parameters: dict[str, Any], overrides: dict[str, Any]
) -> dict[str, Any]:
    overrides = {**overrides, "real_time_factor": 0.0}
    plan = plan_run(procedure, bench, parameters=parameters, overrides=overrides)
    require_simulated(plan.settings)
    run = describe_run(plan, "study")
    # Other procedures' defaults, and where calibrations are kept, do not touch the numbers.
    run["bench"]["procedures"] = {}
    run["bench"]["calibration"]["folder"] = None
    kept = ("script_source", "script_hash", "model_hash", "file_hashes", "parameters", "bench")
    return {key: run[key] for key in kept} | {"labctl": run["versions"]["labctl"]}
