"""The parameters of every method. Types are strict: the text "false" must never switch a laser on."""

from typing import Annotated, Any, Literal, NamedTuple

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


class MirrorQuery(Query):
    role: Literal["mirror", "second_mirror"] = "mirror"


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
    #: For the manual: what it does, and its result unless that is null.
    does: str


def _reading(result: str) -> Method:
    return Method(DeviceCommand, False, result)


_MIRROR = {
    "apply": Method(Apply, True, "Sets its shape, from flat: an array, or a list of rows."),
    "read_surface_m": _reading("The last shape that was applied."),
}
_STAGE = {
    "set_inserted": Method(SetInserted, True, "Moves it into or out of the beam."),
    "rotate": Method(Rotate, True, "Turns it to an absolute stage angle."),
    "home": Method(DeviceCommand, True, "Homes its rotator."),
    "is_inserted": _reading("Whether it is in the beam; `null` if that is not known."),
    "angle_deg": _reading("The stage angle."),
    "needs_homing": _reading("Whether it will be homed before its next turn."),
}
_DEVICES = {
    "laser": {
        "set_emission": Method(SetEmission, True, "Switches it. Switching on needs a lease."),
        "set_power": Method(SetPower, True, "Sets the power, as a fraction of full scale."),
        "is_emitting": _reading("Whether it is on."),
        "power_fraction": _reading("The power that is set."),
        "is_interlock_closed": _reading("Whether the interlock allows light."),
    },
    "mirror": _MIRROR,
    "second_mirror": _MIRROR,
    "polarizer": _STAGE,
    "analyzer": _STAGE,
    "camera": {
        "expose": Method(
            Expose,
            True,
            "`region` is [row, column, rows, columns], by default the whole detector. Gives `counts`, "
            "`exposure_s`, `region`, and `start_delay_s` from the server's taking up the request. The frame "
            "is not stored.",
        )
    },
    "monitor": {
        "read_power_w": _reading("One reading."),
        "set_wavelength": Method(SetWavelength, True, "A filter on the same bench does this itself."),
    },
    "filter": {
        "set_band": Method(SetBand, True, "Tunes it."),
        "band": _reading("The centre and the width, or `null`."),
        "tuning_range": _reading("The least and greatest wavelength, then the least and greatest width."),
    },
}

METHODS: dict[str, Method] = {
    "status": Method(
        Query,
        False,
        "`state` (idle, running, pausing, paused, waiting for an answer, stopping, or stopped until "
        "`reset`); the running `job` (`id`, `procedure`, `run`); `progress` (`label`, `done`, `total`); "
        "`contrast` and `prompt`, or `null`; how many jobs are "
        "`queued`; why the queue is `held`, and the bench `stopped`; who has `claimed` each device; `bench`, "
        "`simulated`, `events_port`, `server_id` (new at each restart), `protocol`, `version`.",
    ),
    "settings": Method(
        Query, False, "The bench file, with `simulation` empty and only the `backend` of each `device`."
    ),
    "mirror_drive": Method(
        MirrorQuery,
        False,
        "`null`, or the response that sets each actuator's range: surface = `coefficient_m` · "
        "(command^`power` − `flat`^`power`), for commands from `lowest` to `highest` in `unit`, with "
        "neighbours at most `max_step` apart. `present`, `flat` and `coefficient_m` are arrays [y, x].",
    ),
    "snapshot": Method(
        Query,
        False,
        "`devices` (the last known state of each), `surface_m`, `second_surface_m`, `frame` (the last "
        "`frame` event's data, and `time_s`), `detector_shape`, `hole_pixels` (row, column), `contrasts`, "
        "`log`. It asks no device, and works during a run.",
    ),
    "procedures": Method(
        Query,
        False,
        "A list of `name`, `description`, `parameters` (JSON Schema); or `name` and `error` for a script "
        "that does not load.",
    ),
    "queue": Method(Query, False, "A list of jobs."),
    "job": Method(
        JobQuery,
        False,
        "One job: `id`, `procedure`, `parameters`, `seed`, `tags`, `note`, `who`, `submitted`, `state`, "
        "`run`, `resumes`, `error`.",
    ),
    "runs": Method(
        Query,
        False,
        "A list of `name`, `procedure`, `status` (`null` if unfinished), `created`, `tags`, `notes`, and the "
        "summary's `contrast`, `cross_contrast`, `relative_sigma` and `result_trusted`.",
    ),
    "files": Method(RunQuery, False, "A list of `path`, `size`."),
    "fetch": Method(
        FetchQuery,
        False,
        "`data` (bytes, up to 1 MiB), the file's `size`, and `identity`. Start again if `identity` changes "
        "between pieces.",
    ),
    "events": Method(EventsQuery, False, "Past [events](../protocol.md#events)."),
    "submit": Method(Submit, True, "Checks and queues a run. Gives the job."),
    "resume_run": Method(ResumeRun, True, "Queues the rest of a run. Gives the job."),
    "note": Method(
        AddNote,
        True,
        "Adds a note and tags, and takes tags away. Gives the run's `tags` and `notes` (`time`, `who`, "
        "`text`).",
    ),
    "cancel": Method(Cancel, True, "Withdraws a waiting job."),
    "pause": Method(Command, True, "Stops the run before its next step, and holds the queue."),
    "resume": Method(Command, True, "Undoes both."),
    "abort": Method(Abort, True, "Ends the run before its next step. With `job`, only if that one runs."),
    "answer": Method(
        AnswerPrompt, True, "Answers the prompt. With `prompt`, only if that is still its text."
    ),
    "emergency_stop": Method(Command, True, "Makes every device safe now, and ends all leases."),
    "reset": Method(Command, True, "Reconnects the devices, and lifts an emergency stop or a person's."),
    "claim": Method(Claim, True, "Gives `lease`, a token. `lease_s` is from 0.5 to 600, and 10 by default."),
    "renew": Method(OnLease, True, "Restarts the lease's time."),
    "release": Method(OnLease, True, "Ends the lease."),
    **{
        f"{role}.{action}": method
        for role, actions in _DEVICES.items()
        for action, method in {
            **actions,
            "describe": _reading("What the device is."),
            "make_safe": Method(DeviceCommand, True, "Puts it in its safe state."),
        }.items()
    },
}
