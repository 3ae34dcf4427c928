"""Opening a user's file, with a plain message when that fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

from labctl.errors import InputError

#: How the names begin that a desktop, a disk or git leaves in a folder which a person would call empty.
_LITTER = (
    *(".ds_store", "._", ".localized", ".spotlight-", ".fseventsd", ".trash", "thumbs.db", "desktop.ini"),
    *("$recycle.bin", "system volume information", ".directory", "lost+found", ".gitkeep", ".gitignore"),
)


def names_in(folder: Path) -> list[str]:
    """What a folder holds, less such litter. Nothing if it is absent, and its own name if it is a file."""
    if not folder.is_dir():
        return [folder.name] if folder.exists() else []
    return [each.name for each in folder.iterdir() if not each.name.lower().startswith(_LITTER)]


def require_file(path: Path) -> int:
    """The file's size in bytes. Pipes and devices are refused, since reading one may never end."""
    try:
        if path.is_file():
            size = path.stat().st_size
        elif path.exists():
            kind = "a folder" if path.is_dir() else "a device or a pipe"
            raise InputError(f"{path} is {kind}, where a file is needed.")
        else:
            neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
            raise InputError(f"{path} does not exist.{suggestion(path.name, neighbours, cutoff=0.8)}")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    if size == 0:
        raise InputError(f"{path} is empty. Save or copy it again.")
    return size


@contextmanager
def reporting_damage(path: Path | str, kind: str) -> Iterator[None]:
    """Around a library's reading of a file. None of them has one class of error for a damaged one."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).split(". ")[0]
        raise InputError(f"{path}: truncated or damaged {kind} ({cause}). Save or copy it again.") from error


def nearest(word: str, choices: list[str], cutoff: float = 0.6) -> str | None:
    """The choice that `word` is most likely a misspelling of."""
    by_folded = {choice.casefold(): choice for choice in choices}
    matches = get_close_matches(word.casefold()[:200], by_folded, n=1, cutoff=cutoff)
    return by_folded[matches[0]] if matches else None


def suggestion(word: str, choices: list[str], cutoff: float = 0.6) -> str:
    """A sentence to append to a message, or nothing."""
    near = nearest(word, choices, cutoff)
    return f" Did you mean {near}?" if near else ""
