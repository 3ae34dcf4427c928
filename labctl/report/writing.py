"""Writing a report without putting a finished run at risk."""

import contextlib
from typing import Any

from labctl.errors import RecordError
from labctl.records.folder import RunFolder

_NO_REPORT = "The report could not be written"


def try_report(folder: RunFolder, summary: dict[str, Any]) -> None:
    """A report that fails becomes a warning: the data are safe, and a resume writes it again."""
    warnings = summary.get("warnings", [])
    summary["warnings"] = [text for text in warnings if not text.startswith(_NO_REPORT)]
    try:
        from labctl.report import write_report

        if summary["warnings"] != warnings:
            folder.write_summary(summary)
        write_report(folder.path)
    except Exception as error:
        summary["warnings"].append(f"{_NO_REPORT} ({type(error).__name__}: {error}).")
        with contextlib.suppress(RecordError):
            folder.write_summary(summary)
