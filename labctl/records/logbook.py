"""logbook.json: the tags and notes that people give a run, before or after it."""

import datetime
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from filelock import FileLock

from labctl.errors import InputError, RecordError
from labctl.records.atomic import read_json, write_failure, write_json

FORMAT_VERSION = 1
LOGBOOK = "logbook.json"
_MAX_TAG_CHARACTERS = 64
_PATIENCE_S = 10.0


def checked_tags(tags: Iterable[str]) -> list[str]:
    given = [tags] if isinstance(tags, str) else list(tags)
    for tag in given:
        if not (isinstance(tag, str) and tag.isprintable() and 0 < len(tag.strip()) <= _MAX_TAG_CHARACTERS):
            raise InputError(
                f"{tag!r:.80} cannot be a tag. Give one line of 1 to {_MAX_TAG_CHARACTERS} characters, "
                "and put longer text in a note."
            )
    return [tag.strip() for tag in given]


def read_logbook(run: Path) -> dict[str, Any]:
    """`tags`, and `notes` from the oldest, each with its `time`, `who` and `text`."""
    path = run / LOGBOOK
    if not path.is_file():
        return {"tags": [], "notes": []}
    match read_json(path, FORMAT_VERSION):
        case {"tags": list(tags), "notes": list(notes)} if all(map(_is_note, notes)):
            return {"tags": list(map(str, tags)), "notes": notes}
    raise RecordError(f"{path} is damaged (it needs lists of tags and of notes). Mend it, or remove it.")


def _is_note(note: object) -> bool:
    return isinstance(note, dict) and all(isinstance(note.get(key), str) for key in ("time", "who", "text"))


def annotate(
    run: Path, who: str, note: str = "", tags: Iterable[str] = (), untags: Iterable[str] = ()
) -> dict[str, Any]:
    """Add a note, add tags and take tags away, even while the run goes on. Returns the logbook."""
    added, removed = checked_tags(tags), checked_tags(untags)
    if not (note.strip() or added or removed):
        return read_logbook(run)
    try:
        with FileLock(run / f".{LOGBOOK}.lock", timeout=_PATIENCE_S, mode=0o666):
            logbook = read_logbook(run)
            if absent := [tag for tag in removed if tag not in logbook["tags"]]:
                raise InputError(f"{run.name} has no tag {absent[0]!r}. Its tags are {logbook['tags']}.")
            logbook["tags"] = [tag for tag in dict.fromkeys(logbook["tags"] + added) if tag not in removed]
            if note.strip():
                time = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
                logbook["notes"].append({"time": time, "who": who, "text": note})
            write_json(run / LOGBOOK, {"format_version": FORMAT_VERSION, **logbook})
    except OSError as error:
        raise write_failure(run / LOGBOOK, error) from error
    return logbook
