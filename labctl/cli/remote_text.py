"""A server's answers as lines for a terminal."""

import json
import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from labctl.remote import Event

Record = dict[str, Any]


def printable(text: str) -> str:
    """Other people's text must not steer this terminal."""
    if text.replace("\n", "").isprintable():
        return text
    return "".join(each if each == "\n" or each.isprintable() else repr(each)[1:-1] for each in text)


def status(answer: Record) -> str:
    lines = [f"{answer['bench']}{' (simulated)' * answer['simulated']}: {answer['state']}"]
    if answer["job"]:
        lines.append("job {id}: {procedure}, run {run}".format_map(answer["job"]))
    if answer["progress"]:
        lines.append("{label}: {done} of {total}".format_map(answer["progress"]))
    if answer["contrast"] is not None:
        lines.append(f"last contrast: {answer['contrast']:.2e}")
    if answer["prompt"] is not None:
        lines.append(f"{answer['prompt']}  (`labctl remote answer` replies)")
    if answer["queued"]:
        lines.append(f"jobs waiting: {answer['queued']}")
    return "\n".join(filter(None, [*lines, obstacle(answer)]))


def obstacle(answer: Record) -> str:
    """Why a waiting job would not start."""
    if answer["stopped"]:
        return f"Stopped: {answer['stopped']}. `labctl remote reset` lifts that."
    if answer["held"]:
        return f"The queue is held: {answer['held']}. `labctl remote resume` starts it."
    return "\n".join(f"{who} holds the {role}." for role, who in answer["claimed"].items())


def procedures(listed: list[Record]) -> str:
    lines = []
    for entry in listed:
        lines.append(f"{entry['name']}: {entry.get('error') or entry['description']}")
        for name, schema in entry.get("parameters", {}).get("properties", {}).items():
            default = f"= {json.dumps(schema['default'])}" if "default" in schema else "(required)"
            choices = f"  [{'|'.join(map(str, schema['enum']))}]" if "enum" in schema else ""
            lines.append(f"    {name} {default}{choices}")
    return "\n".join(lines)


def job(answer: Record) -> str:
    what = " ".join([answer["procedure"], _pairs(answer["parameters"])]).strip()
    run = f", run {answer['run']}" if answer["run"] else ""
    error = f": {answer['error']}" if answer["error"] else ""
    return f"job {answer['id']} {answer['state']}: {what}, by {answer['who']}{run}{error}"


def run(answer: Record) -> str:
    contrast = answer["contrast"]
    ending = f"  contrast {contrast:.2e}" if isinstance(contrast, float) else ""
    tags = "".join(f"  [{tag}]" for tag in answer.get("tags", ()))
    return f"{answer['name']}  {answer['status'] or 'unfinished'}{ending}{tags}"


def files(listed: list[Record]) -> str:
    return "\n".join(f"{file['size']:>10}  {file['path']}" for file in listed)


def devices(states: dict[str, Record | None]) -> str:
    return "\n".join(f"{role}: {_pairs(state) if state else 'unknown'}" for role, state in states.items())


def event(event: "Event") -> str:
    data = event.data
    if event.kind == "job":
        what = job(data)
    elif event.kind == "log":
        what = f"{data['level']}: {data['text']}"
    else:
        shown = {key: value for key, value in data.items() if key not in ("counts", "surface_m", "summary")}
        what = f"{event.kind} {_pairs(shown)}"
    return f"{time.strftime('%H:%M:%S', time.localtime(event.time_s))} #{event.number} {what}"


def _pairs(values: Record) -> str:
    return " ".join(f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in values.items())
