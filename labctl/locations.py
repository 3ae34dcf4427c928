"""Where labctl finds what it ships and keeps what outlives a run."""

import os
from pathlib import Path
from typing import Literal

import platformdirs


def shipped_folder(name: Literal["config", "procedures"]) -> Path:
    """The built-in bench files or scripts: inside the package in a wheel, beside it in a clone."""
    package = Path(__file__).resolve().parent
    installed = package / "shipped" / name
    return installed if installed.is_dir() else package.parent / name


def cache_folder() -> Path:
    """Files that can be computed again."""
    home = os.environ.get("LABCTL_HOME")
    return Path(home) / "cache" if home else platformdirs.user_cache_path("labctl")


def data_folder() -> Path:
    """Calibrations, bench locks and other state."""
    home = os.environ.get("LABCTL_HOME")
    return Path(home) if home else platformdirs.user_data_path("labctl")
