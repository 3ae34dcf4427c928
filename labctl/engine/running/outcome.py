"""How a run ended."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from labctl.errors import Aborted, LabctlError

Status = Literal["completed", "aborted", "failed"]


@dataclass(frozen=True)
class RunOutcome:
    folder: Path
    status: Status
    summary: dict[str, Any]
    #: Why the run did not complete.
    error: str | None
    #: The exception behind `error`.
    failure: BaseException | None = field(default=None, repr=False, compare=False)

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        from labctl.report.pictures.notebook import inline_report

        return inline_report(self.folder)


def is_fault(failure: BaseException | None) -> bool:
    """An exception that nobody meant to raise."""
    return failure is not None and not isinstance(failure, LabctlError | Aborted | KeyboardInterrupt)
