"""`labctl init` and `labctl schema`."""

import json
import shlex
from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.commands import app
from labctl.errors import InputError
from labctl.locations import shipped_folder

_SCHEMA_NAME = "bench.schema.json"


def _starter_files() -> dict[str, str]:
    from labctl.bench.file.schema import bench_schema
    from labctl.bench.loading import builtin_benches

    files = {f"config/{_SCHEMA_NAME}": json.dumps(bench_schema(), indent=1) + "\n"}
    for name in builtin_benches():
        text = (shipped_folder("config") / f"{name}.yaml").read_text(encoding="utf-8")
        # A copy extends the copy beside it, so that an edit to that one is not silently passed over.
        for parent in builtin_benches():
            text = text.replace(f"extends: {parent}\n", f"extends: {parent}.yaml\n")
        files[f"config/{name}.yaml"] = f"# yaml-language-server: $schema={_SCHEMA_NAME}\n{text}"
    for script in sorted(shipped_folder("procedures").glob("*.py")):
        if script.name != "__init__.py":
            files[f"procedures/{script.name}"] = script.read_text(encoding="utf-8")
    for template in sorted((Path(__file__).parents[1] / "templates").glob("*.py")):
        files[f"devices/{template.name}"] = template.read_text(encoding="utf-8")
    return files


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the copies.")]) -> None:
    """Copy the built-in bench files, procedures and device templates into a folder, to edit."""
    files = _starter_files()
    if taken := [name for name in files if (folder / name).exists()]:
        raise InputError(f"{folder / taken[0]} exists, and nothing is overwritten. Choose another folder.")
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
        print(folder / name)
    script, bench = folder / "procedures" / "cross_polarization.py", folder / "config" / "paper.yaml"
    print(
        f"\nRun your copies by their paths:\n  labctl run {shlex.quote(script.as_posix())} --bench "
        f"{shlex.quote(bench.as_posix())}"
    )


@app.command()
def schema() -> None:
    """Print the JSON Schema of bench files, with which editors complete them."""
    from labctl.bench.file.schema import bench_schema

    print(json.dumps(bench_schema(), indent=1))
