"""A run's report: one self-contained page of whatever its folder holds."""

from pathlib import Path

__all__ = ["write_report"]


def write_report(folder: str | Path) -> Path:
    """Write report.html in a run's folder, in place of any that is there, and return its path."""
    # matplotlib takes half a second to import, which a run without a report is spared.
    from labctl.records.atomic import write_bytes
    from labctl.records.pack import report_path
    from labctl.report.contents import Contents
    from labctl.report.page import page_of

    path = report_path(Path(folder))
    write_bytes(path, page_of(Contents(Path(folder))))
    return path
