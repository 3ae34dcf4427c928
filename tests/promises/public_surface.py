"""Describes all that a program can rely on: Python names, commands, file keys and remote methods.

To pin a new release, add its public names below and run
`python -m tests.promises.public_surface > tests/promises/surface-VERSION.json`.

Each thing is described in the same terms: the `names` that it offers, those that go by position in
`order`, those that are `required`, and the `lowest` and `highest` value of each number. A built-in bench
has `values`, defaults included, and the keys that it `sets` to something else.
"""

import enum
import inspect
import json
import pkgutil
import tempfile
import typing
from collections import defaultdict
from importlib.metadata import entry_points
from pathlib import Path

import typer

from labctl.bench.assembly import open_bench
from labctl.bench.backend import chosen_backend
from labctl.bench.loading import builtin_benches, load_bench
from labctl.bench.settings import BenchSettings
from labctl.cli.main import build_app
from labctl.engine.runner import run_procedure
from labctl.engine.scripting.scripts import load_script, script_paths
from labctl.remote import Client
from labctl.remote.errors import CODES
from labctl.remote.server.requests import METHODS
from labctl.study.design import Design

#: What programs call or construct.
CALLED = {
    "labctl.analysis": "Measurement Estimate read_measurement write_measurement regress "
    "read_estimate read_fields compare",
    "labctl.bench.assembly": "open_bench",
    "labctl.bench.backend": "Backend",
    "labctl.bench.devices": "Frame Region",
    "labctl.bench.limits": "project_onto_limits check_limits",
    "labctl.bench.loading": "load_bench",
    "labctl.engine": "step",
    "labctl.engine.control": "Control",
    "labctl.engine.runner": "run_procedure resume_run",
    "labctl.records.folder": "RunFolder",
    "labctl.remote": "Client Event",
    "labctl.steps": "calibrate measure_contrast dig_dark_hole insert_polarizers refine_model probe regress "
    "split_light Digging Probes calibrate_bands find_mirror_sign measure_jones_pupil check_prediction",
    # The copies of the built-in scripts that `labctl init` hands out use it.
    "labctl.steps.parameters": "check_parameters require_fitted_optics",
    "labctl.study.runner": "run_study",
}
#: Keywords of those that the manual does not offer.
PRIVATE_KEYWORDS = {
    "run_procedure": "bench on_bench is_owned who handle_signals",
    "resume_run": "bench on_bench is_owned who handle_signals",
    "open_bench": "seed attempt start_s ask listener",
    "run_study": "on_progress",
}
#: What programs catch, or write in annotations.
NAMED = {
    "labctl.analysis": "Flag",
    "labctl.bench.backend": "BackendContext",
    "labctl.bench.settings": "BenchSettings",
    "labctl.engine": "Lab Flat",
    "labctl.errors": "LabctlError InputError LimitError DeviceError UnsafeError MeasurementError RecordError "
    "Aborted",
    "labctl.remote": "RemoteError NoAnswerError RestartedError BusyError StoppedError LeaseError DeniedError",
    "labctl.steps": "Calibration Hole Method Restoration",
    "labctl.steps.parameters": "TargetContrast MaxIterations Regularisation StartFrom Photons Candidates "
    "ProbeCount Pairs PairContrast OffsetDegrees Wavelengths MethodChoice RestoreChoice Split Patterns "
    "Predict",
}
#: What programs are handed, with the members that they may use.
MEMBERS = {
    "labctl.analysis:Comparison": "verdict explanation residual residual_over_sigma used correlation scale "
    "scale_sigma phase_deg relative_residual chi_square degrees_of_freedom reduced_chi_square "
    "reduced_chi_square_limit scaled_reduced_chi_square measured_intensity_mean measured_intensity_variance "
    "reference_intensity_mean reference_intensity_variance",
    "labctl.bench.backend:BackendContext": "role settings clock seed attempt ask shared",
    "labctl.bench.devices:WatchedStage": "turn_span_deg rotate_watched",
    "labctl.engine.runner:RunOutcome": "folder status summary error",
    "labctl.engine.control:Control": "pause resume abort answer state prompt",
    "labctl.records.folder:RunFolder": "description summary journal result truth frame_names frame surface_m "
    "load load_all",
    "labctl.steps:Hole": "surface_m pixels contrast field is_dark",
}
#: Functions, with the members of what they return.
RESULTS = {
    "labctl.analysis:read_fields": "cross sigma_re sigma_im dominant flags x_lambda_over_d y_lambda_over_d "
    "extent is_trusted plot",
    "labctl.engine:Lab.take_frame": "name counts exposure_s region power_w power_before_w power_after_w "
    "started_s purpose",
    "labctl.remote:Client.events": "get close __next__ __enter__",
    "labctl.steps:split_light": "total dominant cross incoherent incoherent_sigma companion",
    "labctl.study.runner:run_study": "folder runs summary",
}
STAGE = "set_inserted is_inserted rotate angle_deg home"
DEVICES = {
    "mirror": ("Mirror", "apply"),
    "camera": ("Camera", "expose"),
    "polarizer": ("PolarizerStage", STAGE),
    "analyzer": ("PolarizerStage", STAGE),
    "laser": ("Laser", "set_emission is_emitting set_power power_fraction is_interlock_closed"),
    "monitor": ("PowerMonitor", "read_power_w"),
    "filter": ("TunableFilter", "set_band band"),
}
LAB = (
    "clock take_frame ask log progress warn report_contrast summarize keep keep_result check_on_resume "
    "settings seed attempt folder bench_fingerprint devices bench_time_s"
)
CLIENT = (
    "status snapshot procedures queue runs files submit resume_run cancel wait pause resume abort answer "
    "emergency_stop reset note fetch download events settings close __enter__"
)


class Surface(defaultdict):
    def __init__(self):
        super().__init__(lambda: {"names": [], "order": [], "required": [], "lowest": {}, "highest": {}})

    def add_signature(self, label, function, private=""):
        entry = self[f"{label}()"]
        for name, parameter in inspect.signature(function).parameters.items():
            if name in private.split() or name == "self":
                continue
            is_variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
            entry["names"].append(parameter.kind.name if is_variadic else name)
            if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD:
                entry["order"].append(name)
            if parameter.default is parameter.empty and not is_variadic:
                entry["required"].append(name)

    def add_members(self, label, owner, names):
        fields = {
            name for parent in getattr(owner, "__mro__", ()) for name in inspect.get_annotations(parent)
        }
        for name in names.split():
            if hasattr(owner, name) or name in fields:
                self[label]["names"].append(name)
            if inspect.isroutine(member := getattr(owner, name, None)):
                self.add_signature(f"{label}.{name}", member)

    def add_model(self, label, model):
        schema = model.model_json_schema()
        self._add_section(label, schema, schema.get("$defs", {}))

    def _add_section(self, label, schema, definitions):
        keys = schema.get("properties", {})
        # The keys of a stage depend on its model.
        models = _choices(keys.get("model", {}))
        for section in [f"{label}[{model}]" for model in models] or [label]:
            self[section]["required"] += schema.get("required", [])
            for key, value in keys.items():
                self[section]["names"].append(key)
                if not (models and key == "model"):
                    self._add_value(section, key, value, definitions)

    def _add_value(self, section, key, schema, definitions):
        entry = self[section]
        if "$ref" in schema:
            schema = definitions[schema["$ref"].rpartition("/")[2]]
        for option in schema.get("anyOf", []) + schema.get("oneOf", []) + schema.get("allOf", []):
            self._add_value(section, key, option, definitions)
        for item in filter(None, [schema.get("items"), *schema.get("prefixItems", [])[:1]]):
            self._add_value(section, f"{key}[]", item, definitions)
        if "properties" in schema:
            self._add_section(f"{section}.{key}", schema, definitions)
        entry["names"] += [f"{key}={choice}" for choice in _choices(schema)]
        if schema.get("type") in ("number", "array", "boolean", "null"):
            entry["names"].append(f"{key}: {schema['type']}")
        for side, loosest, words in (
            ("lowest", min, ("minimum", "exclusiveMinimum")),
            ("highest", max, ("maximum", "exclusiveMaximum")),
        ):
            for limit in (schema[word] for word in words if word in schema):
                entry[side][key] = loosest(limit, entry[side].get(key, limit))

    def add_command(self, label, command):
        entry = self[label]
        for parameter in command.params:
            is_option = parameter.param_type_name == "option"
            # Nobody types an argument's name.
            name = parameter.opts[0] if is_option else f"argument {len(entry['order']) + 1}"
            if is_option:
                flags = parameter.opts + parameter.secondary_opts
                entry["names"] += [flag if parameter.is_flag else f"{flag} VALUE" for flag in flags]
            else:
                entry["order"].append(name)
            entry["names"] += [f"{name} repeats"] * (parameter.multiple or parameter.nargs == -1)
            entry["names"] += [f"${parameter.envvar}"] * bool(parameter.envvar)
            entry["required"] += [name] * parameter.required
        for name, inner in getattr(command, "commands", {}).items():
            self.add_command(f"{label} {name}", inner)


def _choices(schema):
    return schema.get("enum") or ([schema["const"]] if "const" in schema else [])


def _find(name):
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def _add_names(surface):
    for table in (CALLED, NAMED):
        for module, names in table.items():
            for name in names.split():
                if (found := _find(f"{module}:{name}")) is None:
                    continue
                label = f"{module}.{name}"
                surface[module]["names"].append(name)
                if table is CALLED:
                    surface.add_signature(label, found, PRIVATE_KEYWORDS.get(name, ""))
                elif isinstance(found, enum.EnumType):
                    surface[label]["names"] += [
                        f"{key}={flag.value}" for key, flag in found.__members__.items()
                    ]
                elif inspect.isclass(found) and issubclass(found, BaseException):
                    surface[label]["names"] += [f"is a {parent.__name__}" for parent in found.__mro__[1:-1]]
                elif typing.get_origin(found) is typing.Literal:
                    surface[label]["names"] += typing.get_args(found)
    for name, members in MEMBERS.items():
        surface.add_members(name.replace(":", "."), _find(name), members)
    for name, members in RESULTS.items():
        result = typing.get_type_hints(_find(name))["return"]
        surface.add_members(f"the result of {name.replace(':', '.')}", result, members)


def _add_objects(surface, bench_file):
    settings = load_bench(bench_file, {"filter.device.backend": "simulated"})
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "show.py")
        script.write_text("def procedure(lab):\n    raise RuntimeError(lab)\n")
        (lab,) = run_procedure(script, settings, out=Path(folder, "run"), report=False).failure.args
    roles = " ".join(DEVICES)
    surface.add_members("lab", lab, f"{LAB} {roles}")
    # A client connects only when it is first asked something.
    with open_bench(settings) as bench, Client() as client:
        surface.add_members("bench", bench, f"make_safe emergency_stop clear_stop {roles}")
        surface.add_members("bench.clock", bench.clock, "now_s sleep")
        surface.add_members("bench.laser", bench.laser, "allowed_power_fraction")
        surface.add_members("bench.mirror", bench.mirror, "surface_m")
        surface.add_members("client", client, f"{CLIENT} {roles}")
        surface.add_members("client.mirror", client.mirror, "read_surface_m")
        for role, (protocol, own) in DEVICES.items():
            methods = f"{own} describe make_safe"
            surface.add_members(f"bench.{role}", getattr(bench, role), methods)
            surface.add_members(
                f"client.{role}", getattr(client, role), f"{methods} claim release needs_homing"
            )
            # A laboratory's own driver has these methods, and no others.
            needed = [name for name in dir(_find(f"labctl.bench.devices:{protocol}")) if name[0] != "_"]
            surface[f"labctl.bench.devices.{protocol}"]["required"] = needed


def _add_files(surface):
    surface["built-in benches"]["names"] = builtin_benches()
    for name in builtin_benches():
        surface[f"built-in bench {name}"] |= describe_bench(load_bench(name))
    surface.add_model("bench file", BenchSettings)
    surface.add_model("bench file.simulation", entry_points(group="labctl.simulation")["settings"].load())
    for backend in entry_points(group="labctl.backends"):
        surface.add_model(f"backend {backend.name}", backend.load().options)
    surface.add_model("study file", Design)
    for name in script_paths():
        surface.add_model(f"procedure {name}", load_script(name).parameters)


def _leaves(value, key):
    if isinstance(value, list | tuple) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {key[1:]: value.name if isinstance(value, Path) else json.loads(json.dumps(value))}
    return {at: leaf for name, item in value.items() for at, leaf in _leaves(item, f"{key}.{name}").items()}


def bench_values(settings, **how):
    """By dotted key, with the simulation and each backend's options as they are validated."""
    content = settings.model_dump(**how)
    simulation = entry_points(group="labctl.simulation")["settings"].load()
    content["simulation"] = simulation.model_validate(settings.simulation).model_dump(**how)
    for role in settings.roles:
        section = settings.device_sections[role]
        options = chosen_backend(role, section)[1].model_dump(**how)
        content.setdefault(role, {})["device"] = {"backend": section.backend, **options}
    return _leaves(content, "")


def describe_bench(settings):
    return {"values": bench_values(settings), "sets": sorted(bench_values(settings, exclude_defaults=True))}


def _add_protocol(surface):
    for name, method in METHODS.items():
        surface.add_model(f"method {name}", method.params)
        surface[f"method {name}"]["required"] += ["an operator's key"] * method.needs_operator
    surface["error codes"]["names"] = [f"{error.__name__}={code}" for error, code in CODES.items()]


def describe():
    surface = Surface()
    _add_names(surface)
    _add_objects(surface, Path(__file__).parents[1] / "benches" / "small.yaml")
    _add_files(surface)
    _add_protocol(surface)
    surface.add_command("labctl", typer.main.get_command(build_app()))
    for entry in surface.values():
        entry["names"] = sorted(set(entry["names"]))
    return {
        label: {key: value for key, value in surface[label].items() if value} for label in sorted(surface)
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(label)}: {json.dumps(entry)}" for label, entry in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
