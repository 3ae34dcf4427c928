"""run.json and summary.json, read without NumPy, which a server and a listing do not need."""

from pathlib import Path
from typing import Any

from labctl.errors import RecordError
from labctl.records.atomic import read_json
from labctl.records.pack import require_folder

FORMAT_VERSION = 1


def read_description(run: Path) -> dict[str, Any]:
    if not (run / "run.json").is_file():
        require_folder(run)
        cause = "it has no run.json" if run.is_dir() else "there is no such folder"
        raise RecordError(f"{run} is not a run: {cause}. `labctl runs` lists past runs.")
    return read_json(run / "run.json", FORMAT_VERSION)


def read_summary(run: Path) -> dict[str, Any]:
    return read_json(run / "summary.json", FORMAT_VERSION) if (run / "summary.json").is_file() else {}
