"""Gives `pytest --bench FILE` to a clone of labctl, and adds nothing to any other project's tests.

A conftest.py cannot do it: pytest takes FILE for a path to test, and looks for its settings there instead.
"""

import sys
from pathlib import Path

import pytest

_SUITE = Path("tests", "drivers", "test_conformance.py")


def _clone() -> Path | None:
    folders = (Path.cwd(), *Path.cwd().parents)
    return next((at for at in folders if (at / _SUITE).is_file() and (at / "labctl").is_dir()), None)


def pytest_addoption(parser: pytest.Parser) -> None:
    if _clone() is not None:
        group = parser.getgroup("labctl")
        group.addoption("--bench", metavar="FILE", help="Run the conformance suite alone, on this bench.")
        group.addoption(
            "--move-hardware", action="store_true", help="With --bench: move its devices and fire its laser."
        )


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config, args: list[str]) -> None:
    options, clone = early_config.known_args_namespace, _clone()
    if clone is None or not options.bench:
        return
    sys.path.insert(0, str(clone))
    options.importmode = "importlib"
    args.append("--import-mode=importlib")
    if not options.file_or_dir:
        options.file_or_dir = [str(clone / _SUITE)]
        args.extend(options.file_or_dir)
