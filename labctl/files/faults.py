"""Names the line of a user's Python file that raised an exception."""

import traceback
from pathlib import Path

from labctl.files.access import suggestion


def describe_fault(error: BaseException, script_path: Path) -> str:
    """An unexpected exception in one line, with the script's line that led to it."""
    frames = [each for each in traceback.extract_tb(error.__traceback__) if each.filename == str(script_path)]
    where = script_path.name
    if frames:
        # A notebook's cell has no file of its own.
        where = f"{where if script_path.is_file() else frames[-1].name}, line {frames[-1].lineno}"
    text = " ".join(str(error).split())
    if isinstance(error, AttributeError) and error.name and not text.endswith("?"):
        near = suggestion(error.name, [each for each in dir(error.obj) if each[0] != "_"], cutoff=0.75)
        text += f".{near}" if near else ""
    return ": ".join(filter(None, [where, type(error).__name__, text]))
