"""The page: its sections in order, under the run's status."""

from collections.abc import Callable
from importlib import resources

from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.drawing.sheet import house_style
from labctl.report.sections.bands import bands_section
from labctl.report.sections.calibrations import calibrations_section
from labctl.report.sections.cycles import cycles_section
from labctl.report.sections.digging import digging_section
from labctl.report.sections.estimates import estimate_section, methods_section
from labctl.report.sections.images import images_section
from labctl.report.sections.jones import jones_section
from labctl.report.sections.light import light_section
from labctl.report.sections.overview import notices, summary_section
from labctl.report.sections.probes import probes_section
from labctl.report.sections.record import record_section, times_section

_SECTIONS: dict[str, Callable[[Contents], str]] = {
    "Summary": summary_section,
    "Jones pupil": jones_section,
    "Bands": bands_section,
    "Images": images_section,
    "Digging": digging_section,
    "Probing": cycles_section,
    "Cross field": estimate_section,
    "Two methods": methods_section,
    "Light split": light_section,
    "Probes": probes_section,
    "Calibrations": calibrations_section,
    "Times": times_section,
    "Record": record_section,
}
#: The page holds users' text and is passed around, so the browser is told to run and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page_of(run: Contents) -> str:
    sections = {}
    with house_style():
        for title, section in _SECTIONS.items():
            try:
                sections[title] = section(run)
            except Exception as error:
                # One odd product must not cost the reader the status and the warnings.
                run.problems.append(f"the section {title} ({type(error).__name__}: {error}).")
    anchors = {title: title.lower().replace(" ", "-") for title, body in sections.items() if body}
    links = "".join(f'<a href="#{anchor}">{title}</a>' for title, anchor in anchors.items())
    body = "\n".join(
        f'<section id="{anchor}"><h2>{title}</h2>{sections[title]}</section>'
        for title, anchor in anchors.items()
    )
    style = resources.files("labctl.report").joinpath("page.css").read_text("utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{markup.element('title', _title(run))}<style>{style}</style></head>\n<body><header>"
        f"{markup.element('h1', _title(run))}{markup.element('p', _subtitle(run), 'aside')}{notices(run)}"
        f"<nav>{links}</nav></header>\n<main>{body}</main></body></html>\n"
    )


def _title(run: Contents) -> str:
    bench = (run.description.get("bench") or {}).get("name")
    return f"{run.description.get('procedure', 'run')}{f' on {bench}' if bench else ''}"


def _subtitle(run: Contents) -> str:
    description, totals = run.description, run.summary.get("run", {})
    facts = [markup.date(description.get("created", ""))]
    if description.get("simulated"):
        facts.append("simulated bench")
    if description.get("simulated") and description.get("seed") is not None:
        facts.append(f"seed {description['seed']}")
    if totals:
        facts += [markup.counted(totals["frames"], "frame"), f"{totals['duration_s']:.1f} s"]
    return " · ".join(filter(None, facts))
