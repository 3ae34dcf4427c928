"""`labctl device` and `labctl live`: the bench by hand, without a procedure."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from labctl.cli import remote_options as shared
from labctl.cli.commands import app
from labctl.engine.control import ABORTED_STATUS
from labctl.errors import Aborted, InputError

_BENCH_HELP = "A built-in name, such as paper, or a YAML file."
Seed = Annotated[int, typer.Option(min=0, help="Draws a simulated bench's aberrations and noise.")]


@app.command(context_settings={"ignore_unknown_options": True})
def device(
    bench: Annotated[str, typer.Option(help=_BENCH_HELP)],
    role: shared.Role = None,
    action: shared.Action = "describe",
    values: shared.Values = None,
    out: shared.Out = None,
    power: Annotated[
        float | None,
        typer.Option(
            min=0, max=1, help="The laser's fraction for a frame. By default its lowest; 0 for a dark."
        ),
    ] = None,
    hold: Annotated[
        bool, typer.Option("--hold", help="Keep the bench until Ctrl-C, so that the mirror keeps its shape.")
    ] = False,
    seed: Seed = 0,
) -> None:
    """Read or command one device with no server, as in: device --bench lab.yaml analyzer rotate 90."""
    from labctl.cli import remote_text as text
    from labctl.cli.device_action import DeviceAction
    from labctl.cli.holding import at_bench

    order = None if role is None else DeviceAction(role, action, values or [], out)
    try:
        with at_bench(bench, "commanding a device", seed) as devices:
            if order is None:
                typer.echo(text.printable(text.devices(devices.states())))
                return
            if order.action == "expose" and power is None:
                power = devices.settings().laser.min_power_fraction
            order.carry_out(devices, power)
            if hold:
                typer.echo("Holding the bench until you press Ctrl-C.")
                while True:
                    devices.wait(0.2)
    except Aborted as stop:
        typer.echo(f"aborted: {stop}. The bench is in its safe state.", err=True)
        raise typer.Exit(ABORTED_STATUS) from None
    if order.action == "apply":
        typer.echo("The shape is taken away again, since the command has ended. --hold keeps it.")


@app.command()
def live(
    bench: Annotated[str | None, typer.Option(help=_BENCH_HELP)] = None,
    server: Annotated[
        str | None,
        typer.Option(envvar="LABCTL_SERVER", metavar="ADDRESS", help="Without --bench: a server's bench."),
    ] = None,
    key: shared.Key = None,
    timeout: shared.Timeout = 5.0,
    power: Annotated[
        float | None, typer.Option(help="The laser's fraction of full power. By default, its lowest.")
    ] = None,
    exposure: Annotated[float | None, typer.Option(help="In seconds. By default, automatic.")] = None,
    spots: Annotated[bool, typer.Option("--spots", help="Put four satellite spots around the star.")] = False,
    surface: Annotated[
        Path | None, typer.Option(help="A mirror shape, as for `device mirror apply`.")
    ] = None,
    port: shared.PagePort = 8751,
    seed: Seed = 0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the page saves frames.")] = Path(),
) -> None:
    """Stream the camera to a browser page for alignment, with the laser on at low power, until Ctrl-C."""
    from labctl.cli.device_action import load_surface_m
    from labctl.cli.holding import at_bench, through_server
    from labctl.remote import Client
    from labctl.remote.view.live import FRAME_PERIOD_S, LiveCamera
    from labctl.remote.view.page_server import PageServer

    if bench is None and server is None:
        raise InputError("give --bench, or --server for a bench that `labctl serve` holds")
    surface_m = None if surface is None else load_surface_m(surface)
    # The port is taken first, so that one in use lights no laser.
    with contextlib.suppress(Aborted), PageServer(port) as pages, contextlib.ExitStack() as held:
        if bench is not None:
            devices = held.enter_context(at_bench(bench, "aligning", seed))
        else:
            client = Client(server, key=key, timeout_s=timeout)
            devices = held.enter_context(through_server(client))
            for role in ("laser", *devices.settings().mirrors):
                getattr(client, role).claim()
        camera = LiveCamera(
            devices,
            power_fraction=power,
            exposure_s=exposure,
            has_spots=spots,
            surface_m=surface_m,
            folder=out,
        )
        held.enter_context(pages.showing(camera.page_state, FRAME_PERIOD_S / 2, camera.ask))
        typer.echo(f"The laser is on at {100 * camera.power_fraction:g} % of full power, until Ctrl-C.")
        typer.echo(f"Open {pages.url}")
        camera.stream()
    typer.echo("Stopped. The bench is in its safe state.")
