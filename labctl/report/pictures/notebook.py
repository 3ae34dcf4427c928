"""The heart of the report, as a piece of a notebook."""

import re
from pathlib import Path

from labctl.records.folder import RunFolder
from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.drawing.sheet import house_style
from labctl.report.sections.digging import digging_section
from labctl.report.sections.estimates import estimate_section
from labctl.report.sections.images import images_section
from labctl.report.sections.overview import notices, summary_section


def inline_report(path: Path) -> str:
    """The status, the summary, and the pictures of the furthest result that the run reached."""
    run = Contents(path)
    with house_style():
        pictures = estimate_section(run) or digging_section(run) or images_section(run)
    # Nested under one class, so that the rest of the notebook keeps its look.
    style = re.sub(r"(:root|\bbody) \{", "& {", markup.style_sheet())
    report = RunFolder(path).report_path
    where = f"The whole report: {report}" if report.exists() else f"The run's folder: {path}"
    return (
        f"<style>.labctl {{ {style} & {{ margin: 0; padding: 0.5rem 1rem; font-size: 14px }} "
        "table { margin-left: 0 } th, td { text-align: left !important } }</style>"
        f'<div class="labctl">{notices(run)}{summary_section(run)}{pictures}'
        f"{markup.element('p', where, 'aside')}</div>"
    )
