"""The queue of runs. Every change is on disk before anyone is told of it."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field, ValidationError

from labctl.errors import InputError, RecordError
from labctl.remote.documents import read_document, write_document
from labctl.remote.errors import BusyError

MAX_WAITING = 1000
MAX_ENDED = 200

JobState = Literal["waiting", "running", "completed", "aborted", "failed", "cancelled"]


def timestamp() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class Job(BaseModel):
    id: int
    procedure: str
    parameters: dict[str, Any] = Field(default_factory=dict)
    seed: int | None = None
    tags: list[str] = Field(default_factory=list)
    note: str = ""
    who: str
    submitted: str
    state: JobState = "waiting"
    #: The name of its run folder. A waiting job that has one goes on with that run.
    run: str | None = None
    #: Queued to finish an earlier run, whose parameters and seed it takes.
    resumes: bool = False
    error: str | None = None
    request_key: str | None = None

    @property
    def has_ended(self) -> bool:
        return self.state not in ("waiting", "running")

    def shown(self) -> dict[str, Any]:
        return self.model_dump(exclude={"request_key"})


class _Stored(BaseModel):
    next_id: int = 1
    #: Why no job may start.
    held: str | None = None
    #: Why no device may move: an emergency stop outlasts a restart.
    stopped: str | None = None
    jobs: list[Job] = Field(default_factory=list)


class JobQueue:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._stored = _Stored()
        if path.exists():
            cure = "repair it, or move it away to start with an empty queue"
            try:
                self._stored = _Stored.model_validate(read_document(path, "queue", cure))
            except ValidationError:
                raise InputError(f"{path} is damaged; {cure}") from None
        self.held, self.stopped = self._stored.held, self._stored.stopped
        for job in self.jobs:
            if job.state == "running":
                job.state = "waiting"

    @property
    def jobs(self) -> list[Job]:
        return self._stored.jobs

    def waiting(self) -> list[Job]:
        return [job for job in self.jobs if job.state == "waiting"]

    def find(self, number: int) -> Job:
        for job in self.jobs:
            if job.id == number:
                return job
        raise InputError(f"there is no job {number}; `labctl remote queue` lists them")

    def with_key(self, request_key: str | None) -> Job | None:
        return next((job for job in self.jobs if request_key and job.request_key == request_key), None)

    def add(self, **fields: Any) -> Job:
        if len(self.waiting()) >= MAX_WAITING:
            raise BusyError(f"{MAX_WAITING} jobs are waiting; cancel some, or submit this one later")
        job = Job(id=self._stored.next_id, submitted=timestamp(), **fields)
        self._stored.next_id += 1
        self.jobs.append(job)
        try:
            self.save()
        except RecordError:
            self.jobs.pop()
            raise
        return job

    def change(self, job: Job, state: JobState, run: str | None) -> None:
        """All or nothing."""
        before = job.state, job.run
        job.state, job.run = state, run
        try:
            self.save()
        except RecordError:
            job.state, job.run = before
            raise

    def save(self) -> None:
        forgotten = {job.id for job in [job for job in self.jobs if job.has_ended][:-MAX_ENDED]}
        self._stored.jobs = [job for job in self.jobs if job.id not in forgotten]
        self._stored.held, self._stored.stopped = self.held, self.stopped
        write_document(self.path, self._stored.model_dump(mode="json"))
