"""The parameters of every method. Types are strict: the text "false" must never switch a laser on."""

from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from labctl.remote.server.setup import DEVICES, DeviceName
from labctl.remote.wire import MAX_CHUNK_BYTES

Name = Annotated[str, Field(min_length=1, max_length=255)]
Text = Annotated[str, Field(max_length=10_000)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
Tags = Annotated[list[str], Field(max_length=100)]


class Query(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class JobQuery(Query):
    job: Count


class RunQuery(Query):
    run: Name


class FetchQuery(RunQuery):
    path: Annotated[str, Field(min_length=1, max_length=1000)]
    offset: Count = 0
    length: Annotated[int, Field(ge=1, le=MAX_CHUNK_BYTES)] = MAX_CHUNK_BYTES


class EventsQuery(Query):
    after: Count | None = None
    stream: Name | None = None
    arrays: bool = False


class Command(Query):
    request_key: Name | None = None
    server_id: Name | None = None
    user: Annotated[str, Field(max_length=64)] | None = None

    def arguments(self) -> dict[str, Any]:
        """What the command is about, without what says who sent it and how."""
        return {name: value for name, value in self if name not in DeviceCommand.model_fields}


class Submit(Command):
    procedure: Name
    parameters: dict[str, Any] = Field(default_factory=dict)
    seed: Count | None = None
    tags: Tags = Field(default_factory=list)
    note: Text = ""


class AddNote(Command):
    run: Name
    text: Text = ""
    tags: Tags = Field(default_factory=list)
    untags: Tags = Field(default_factory=list)


class ResumeRun(Command):
    run: Name


class Cancel(Command):
    job: Count


class Abort(Command):
    job: Count | None = None


class AnswerPrompt(Command):
    text: Text = ""
    prompt: str | None = None


class Claim(Command):
    devices: Annotated[list[DeviceName], Field(min_length=1, max_length=len(DEVICES))]
    lease_s: Annotated[float, Field(ge=0.5, le=600.0)] = 10.0


class OnLease(Command):
    lease: Name


class DeviceCommand(Command):
    lease: Name | None = None


class Apply(DeviceCommand):
    #: An array reference or a list of rows. The guard checks the numbers.
    surface_m: dict[str, Any] | list[list[float]]


class Expose(DeviceCommand):
    exposure_s: float
    region: Annotated[list[Count], Field(min_length=4, max_length=4)] | None = None


class SetInserted(DeviceCommand):
    inserted: bool


class Rotate(DeviceCommand):
    angle_deg: float


class SetEmission(DeviceCommand):
    on: bool


class SetPower(DeviceCommand):
    fraction: float


class SetBand(DeviceCommand):
    centre_m: float
    width_m: float


class SetWavelength(DeviceCommand):
    wavelength_m: float


class Method(NamedTuple):
    params: type[Query]
    needs_operator: bool


_READING = Method(DeviceCommand, False)
_STAGE = {
    "set_inserted": Method(SetInserted, True),
    "rotate": Method(Rotate, True),
    "home": Method(DeviceCommand, True),
    "is_inserted": _READING,
    "angle_deg": _READING,
    "needs_homing": _READING,
}
_DEVICES = {
    "laser": {
        "set_emission": Method(SetEmission, True),
        "set_power": Method(SetPower, True),
        "is_emitting": _READING,
        "power_fraction": _READING,
        "is_interlock_closed": _READING,
    },
    "mirror": {"apply": Method(Apply, True), "read_surface_m": _READING},
    "polarizer": _STAGE,
    "analyzer": _STAGE,
    "camera": {"expose": Method(Expose, True)},
    "monitor": {"read_power_w": _READING, "set_wavelength": Method(SetWavelength, True)},
    "filter": {"set_band": Method(SetBand, True), "band": _READING, "tuning_range": _READING},
}

METHODS: dict[str, Method] = {
    "status": Method(Query, False),
    "settings": Method(Query, False),
    "mirror_drive": Method(Query, False),
    "snapshot": Method(Query, False),
    "procedures": Method(Query, False),
    "queue": Method(Query, False),
    "job": Method(JobQuery, False),
    "runs": Method(Query, False),
    "files": Method(RunQuery, False),
    "fetch": Method(FetchQuery, False),
    "events": Method(EventsQuery, False),
    "submit": Method(Submit, True),
    "resume_run": Method(ResumeRun, True),
    "note": Method(AddNote, True),
    "cancel": Method(Cancel, True),
    "pause": Method(Command, True),
    "resume": Method(Command, True),
    "abort": Method(Abort, True),
    "answer": Method(AnswerPrompt, True),
    "emergency_stop": Method(Command, True),
    "reset": Method(Command, True),
    "claim": Method(Claim, True),
    "renew": Method(OnLease, True),
    "release": Method(OnLease, True),
    **{
        f"{role}.{action}": method
        for role, actions in _DEVICES.items()
        for action, method in {
            **actions,
            "describe": _READING,
            "make_safe": Method(DeviceCommand, True),
        }.items()
    },
}
