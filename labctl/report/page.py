"""The page: its sections in order, under the run's status."""

from collections.abc import Callable

from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.drawing.sheet import house_style
from labctl.report.sections.bands import bands_section
from labctl.report.sections.budget import budget_section
from labctl.report.sections.calibrations import calibrations_section
from labctl.report.sections.cycles import cycles_section
from labctl.report.sections.digging import digging_section
from labctl.report.sections.estimates import estimate_section, methods_section
from labctl.report.sections.hold import hold_section
from labctl.report.sections.images import images_section
from labctl.report.sections.jones import jones_section
from labctl.report.sections.light import light_section
from labctl.report.sections.overview import notices, summary_section
from labctl.report.sections.probes import probes_section
from labctl.report.sections.record import record_section, times_section

_SECTIONS: dict[str, Callable[[Contents], str]] = {
    "Summary": summary_section,
    "Holding": hold_section,
    "Jones pupil": jones_section,
    "Bands": bands_section,
    "Images": images_section,
    "Digging": digging_section,
    "Probing": cycles_section,
    "Cross field": estimate_section,
    "Error budget": budget_section,
    "Two methods": methods_section,
    "Light split": light_section,
    "Probes": probes_section,
    "Calibrations": calibrations_section,
    "Times": times_section,
    "Record": record_section,
}


def page_of(run: Contents) -> bytes:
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
    return markup.document(
        _title(run),
        f"<header>{markup.element('p', _subtitle(run), 'aside')}{markup.tags_and_notes(run.logbook)}"
        f"{notices(run)}<nav>{links}</nav></header>\n<main>{body}</main>",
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
