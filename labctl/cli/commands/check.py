"""`labctl check`."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.cli.commands import app
from labctl.errors import DeviceError, InputError

if TYPE_CHECKING:
    from labctl.bench.layout.drive import MirrorDrive

_SHADES = ".:-=+*#%@"


@app.command()
def check(
    bench: Annotated[str, typer.Option(help="A built-in name, such as paper, or a YAML file.")],
    home: Annotated[bool, typer.Option("--home", help="If all is well, then home both stages.")] = False,
    picture: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw the mirror's maps as labctl read them.")
    ] = None,
    conformance: Annotated[
        bool, typer.Option("--conformance", help="Then test that each device behaves as its role requires.")
    ] = False,
    move_hardware: Annotated[
        bool,
        typer.Option("--move-hardware", help="With --conformance: move the devices, and light the laser."),
    ] = False,
) -> None:
    """Validate a bench file, connect, and report every device. By default, the laser stays off."""
    from labctl.bench.assembly import is_simulated, open_bench
    from labctl.bench.backend import mirror_drive
    from labctl.bench.checking.survey import check_devices
    from labctl.bench.layout.geometry import check_hole
    from labctl.bench.loading import load_bench
    from labctl.engine.running.ownership import own_bench
    from labctl.engine.scripting.scripts import doubt_defaults

    if move_hardware and not conformance:
        raise InputError("--move-hardware belongs to --conformance. Add that.")
    settings = load_bench(bench)
    check_hole(settings)
    for doubt in doubt_defaults(settings):
        print(f"warning: {doubt}")
    # Before connecting, which sends the flat. Maps that cannot be read are reported with the devices.
    for role, mirror in settings.mirrors.items():
        with contextlib.suppress(InputError):
            if drive := mirror_drive(mirror):
                print(_flat_as_text(role, drive), file=sys.stderr)
    if picture is not None:
        from labctl.report.pictures.mirror import write_mirror_picture

        write_mirror_picture(settings, picture)
        print(f"The mirror's maps are drawn in {picture}.")
    with own_bench(settings, "labctl check"):
        findings, width = check_devices(settings), max(map(len, settings.device_sections))
        for finding in findings:
            start = f"{'ok' if finding.is_ok else 'FAILED':<6} {finding.role:<{width}} "
            # A program that reads this gets one line for each device, and a person one for each fact.
            is_listed = finding.is_ok and sys.stdout.isatty()
            print(start + finding.text.replace("; ", "\n" + " " * len(start) if is_listed else "; "))
        for finding in findings:
            for text in finding.warnings:
                print(f"warning: {finding.role}: {text}")
        if failed := [finding for finding in findings if not finding.is_ok]:
            names = ", ".join(f"{finding.role} ({finding.backend})" for finding in failed)
            raise DeviceError(
                f"{len(failed)} of {len(findings)} devices failed: {names}. Each cure is listed."
            )
        if home:
            with open_bench(settings) as opened:
                for stage in (opened.polarizer, opened.analyzer):
                    stage.home()
                    print(f"homed  {stage.role:<9} at {stage.angle_deg():.3f}°")
        if conformance:
            from labctl.cli.conforming import check_conformance

            check_conformance(settings, may_move=move_hardware or is_simulated(settings))


def _flat_as_text(role: str, drive: "MirrorDrive") -> str:
    """A right flat is smooth. A wrong order of the actuators shows as stripes or as noise."""
    flat, unit = drive.flat[drive.present], drive.unit or "of full scale"
    levels = (drive.flat - flat.min()) / (flat.max() - flat.min() or 1.0) * (len(_SHADES) - 1)
    rows = [
        "".join(
            2 * (_SHADES[round(level)] if is_present else " ") for level, is_present in zip(*row, strict=True)
        )
        for row in zip(levels, drive.present, strict=True)
    ]
    key = f"{flat.min():.4g} {unit}  {_SHADES}  {flat.max():.4g} {unit}"
    return "\n  ".join([f"The {role}'s flat, with row 0 at the bottom:  {key}", *reversed(rows)])
