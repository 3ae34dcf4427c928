"""Plots and pages."""

import html
import json
from pathlib import Path

from labctl.records.atomic import write_bytes
from labctl.records.folder import RunFolder


def write_report(folder: Path) -> Path:
    """One self-contained page for a run folder."""
    run = RunFolder(folder)
    rows = "".join(
        f"<tr><th>{html.escape(key)}</th><td>{html.escape(json.dumps(value))}</td></tr>"
        for key, value in run.summary().items()
    )
    page = f"<!doctype html><meta charset=utf-8><title>labctl run</title><table>{rows}</table>"
    write_bytes(run.report_path, page.encode())
    return run.report_path
