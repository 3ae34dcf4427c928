"""`labctl schema`."""

import json

import typer


def register(app: typer.Typer) -> None:
    @app.command()
    def schema() -> None:
        """Print the JSON Schema of bench files, with which editors complete them."""
        from labctl.bench.file.schema import bench_schema

        print(json.dumps(bench_schema(), indent=1))
