"""The Python names that later releases keep, and their page of the reference."""

import inspect
import pkgutil
import re
from collections.abc import Iterator
from typing import Any

from tools.tables import Row, comments, line, table

#: By module. A class with members of its own is under `MEMBERS`.
NAMES = {
    "labctl.steps": "calibrate calibrate_bands find_mirror_sign dig_dark_hole hold insert_polarizers "
    "refine_model probe regress split_light measure_jones_pupil measure_polarizers check_prediction "
    "measure_contrast shape_mirrors Calibration Digging Holding Probes",
    "labctl.engine": "step Flat",
    "labctl.engine.runner": "run_procedure resume_run",
    "labctl.analysis": "read_measurement write_measurement regress read_estimate read_fields compare Flag",
    "labctl.bench.loading": "load_bench",
    "labctl.bench.assembly": "open_bench",
    "labctl.bench.limits": "project_onto_limits check_limits",
    "labctl.bench.backend": "Backend",
    "labctl.bench.devices": "Region Frame",
    "labctl.study.runner": "run_study",
    "labctl.study.design": "Design",
    "labctl.errors": "LabctlError InputError LimitError DeviceError UnsafeError MeasurementError RecordError "
    "Aborted",
    "labctl.remote": "Event RemoteError NoAnswerError BusyError DeniedError StoppedError RestartedError "
    "LeaseError",
}
#: Empty for all that a class defines.
MEMBERS = {
    "labctl.engine:Lab": "mirror second_mirror mirrors camera polarizer analyzer laser monitor filter "
    "devices clock settings seed attempt folder bench_fingerprint take_frame ask log detail warn progress "
    "report_contrast summarize keep keep_result bench_time_s check_on_resume",
    **{
        f"labctl.bench.devices:{role}": ""
        for role in (
            "Device",
            "Mirror",
            "Camera",
            "PolarizerStage",
            "WatchedStage",
            "Laser",
            "PowerMonitor",
            "TunableFilter",
        )
    },
    "labctl.bench.backend:BackendContext": "role settings clock seed attempt ask shared",
    "labctl.steps:Hole": "surface_m pixels contrast field is_dark",
    "labctl.engine.control:Control": "pause resume abort answer state prompt has_operator",
    "labctl.records.folder:RunFolder": "description summary journal result truth frame_names frame surface_m "
    "load load_all",
    "labctl.analysis:Measurement": "",
    "labctl.analysis:Estimate": "cross sigma_re sigma_im statistical_sigma_re statistical_sigma_im flags "
    "dominant reduced_chi_square degrees_of_freedom model_error angle_errors_deg warnings",
    "labctl.analysis:Comparison": "",
    "labctl.analysis:FieldImages": "",
    "labctl.remote:Client": "",
}
#: What functions return. Their members are public, and their own names are not.
RESULTS = {
    "take_frame": ("labctl.records.frames:StoredFrame", ""),
    "hold": ("labctl.steps.hole.holding:Look", ""),
    "split_light": ("labctl.steps.probing.light_split:LightSplit", ""),
    "run_procedure": ("labctl.engine.runner:RunOutcome", "folder status summary error"),
    "run_study": ("labctl.study.runner:StudyOutcome", ""),
    "events": ("labctl.remote.client.subscription:Subscription", "get close"),
}
_PRIVATE_KEYWORDS = {
    "run_procedure": "bench on_bench is_owned who handle_signals",
    "resume_run": "bench on_bench is_owned who handle_signals",
    "open_bench": "seed attempt start_s ask listener",
    "run_study": "on_progress",
    "Backend": "drive tuning",
}


def _row(name: str, value: Any) -> Row:
    is_record = inspect.isclass(value) and hasattr(value, "__match_args__") and name != "Calibration"
    if inspect.isfunction(value) or is_record:
        hidden = ["self", *_PRIVATE_KEYWORDS.get(name, "").split()]
        signature = inspect.signature(value)
        bare = [
            each.replace(annotation=each.empty)
            for each in signature.parameters.values()
            if each.name not in hidden
        ]
        written = re.sub(r"\d{7,}\.0", lambda long: f"{float(long[0]):g}", str(inspect.Signature(bare)))
        name += written.replace("<class 'dict'>", "dict")
    return f"`{name}`", line(value.__doc__)


def _members(title: str, target: str, members: str) -> Iterator[str]:
    owner = pkgutil.resolve_name(target)
    own, said = vars(owner), comments(owner)
    names = members.split() or [
        name for name in dict.fromkeys([*own.get("__annotations__", ()), *own]) if name[0] != "_"
    ]
    yield f"## {title}"
    # A dataclass with no docstring is given its signature as one.
    if owner.__doc__ and not owner.__doc__.startswith(f"{owner.__name__}("):
        yield inspect.cleandoc(owner.__doc__)
    yield table(
        ("Member", "Meaning"),
        (
            _row(name, own[name])
            if inspect.isfunction(own.get(name)) or isinstance(own.get(name), property)
            else (f"`{name}`", said.get(name, ""))
            for name in names
        ),
    )


def python() -> Iterator[str]:
    yield "# Python names"
    yield (
        "These keep working in later releases, as do the parameter types in `labctl.steps.parameters`, and "
        "`Method` and `Restoration` in `labctl.steps`. [Writing a procedure](../procedures.md) shows "
        "them in use."
    )
    for module, names in NAMES.items():
        yield f"## {module}"
        values = {name: pkgutil.resolve_name(f"{module}:{name}") for name in names.split()}
        yield table(("Name", "Meaning"), (_row(*each) for each in values.items()))
    for target, members in MEMBERS.items():
        yield from _members(target.replace(":", "."), target, members)
    for function, (target, members) in RESULTS.items():
        yield from _members(f"What {function} gives", target, members)
