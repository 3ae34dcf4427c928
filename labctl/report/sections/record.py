"""The time of each step, and what the run was made from."""

from typing import Any

from labctl.report.contents import Contents
from labctl.report.drawing import markup

_MAX_LOG_LINES = 500


def times_section(run: Contents) -> str:
    def nesting(step: dict[str, Any]) -> list[int]:
        """Sorts each step under its parent, in order of first start."""
        names = step["name"].split("/")
        paths = ["/".join(names[: depth + 1]) for depth in range(len(names))]
        return [order.setdefault(path, len(order)) for path in paths]

    steps = run.summary.get("steps", [])
    order: dict[str, int] = {}
    rows = []
    for step in sorted(steps, key=nesting):
        *parents, name = step["name"].split("/")
        # A step that never finished has no row, so the steps inside it keep their whole path.
        has_parent = any(other["name"] == "/".join(parents) for other in steps)
        label = "\u2003" * len(parents) + name if has_parent else step["name"]
        rows.append((label, f"{step['calls']:,}", f"{step['duration_s']:.2f}", f"{step['bench_time_s']:.2f}"))
    if not rows:
        return ""
    note = "A step's times include those of the steps inside it. A simulated bench's clock runs ahead."
    heads = ("Step", "Calls", "Elapsed (s)", "Bench's clock (s)")
    return markup.table(rows, heads, "numbers") + markup.element("p", note, "aside")


def record_section(run: Contents) -> str:
    description, source = run.description, run.description.get("source") or {}
    versions = ", ".join(f"{name} {version}" for name, version in description.get("versions", {}).items())
    facts = {
        "Run": description.get("run_id"),
        "Started by": description.get("who"),
        "Made from": source.get("path"),
        "Resumes": run.summary.get("run", {}).get("resumes") or None,
        "Software": versions or None,
        "Script's hash": description.get("script_hash"),
        "Model's hash": description.get("model_hash"),
        "Products": ", ".join(sorted(path.stem for path in run.folder.path.glob("products/*.npz"))) or None,
    }
    starts = run.entries("started") + run.entries("resumed")
    log = [entry["text"] for entry in run.entries("log")]
    if len(log) > _MAX_LOG_LINES:
        log = [f"… {len(log) - _MAX_LOG_LINES:,} earlier lines are in journal.jsonl", *log[-_MAX_LOG_LINES:]]
    endings = run.entries("finished")
    trace = "".join(endings[-1].get("traceback") or []) if endings else ""
    return (
        _values({name: value for name, value in facts.items() if value is not None})
        + markup.folded("Parameters", _values(description.get("parameters", {})))
        + markup.folded("Changes to the bench file", _values(description.get("bench_overrides", {})))
        + markup.folded("Devices", _values(starts[-1].get("devices", {}) if starts else {}))
        + markup.folded("Log", markup.element("pre", "\n".join(log)) if log else "")
        + markup.folded("Traceback", markup.element("pre", trace) if trace else "")
    )


def _values(values: dict[str, Any]) -> str:
    return markup.table(((name, markup.as_text(value)) for name, value in values.items()), kind="values")
