"""`labctl serve` and `labctl view`."""

import contextlib
import time
from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.commands import app
from labctl.cli.remote_options import Key, KeyFolderPath, PagePort, Server, Timeout
from labctl.errors import InputError


@app.command()
def serve(
    bench: Annotated[str, typer.Option(help="A built-in name, such as paper, or a YAML file.")],
    bind: Annotated[
        str, typer.Option(help="Any address but loopback needs --curve.")
    ] = "tcp://127.0.0.1:5750",
    runs: Annotated[Path, typer.Option(help="The folder for runs and the queue.")] = Path("runs"),
    procedures: Annotated[
        list[Path] | None, typer.Option(help="A folder of scripts to offer too. Repeatable.")
    ] = None,
    curve: Annotated[
        bool, typer.Option("--curve", help="Encrypt, and admit only clients with keys.")
    ] = False,
    keys: KeyFolderPath = None,
    events_port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="By default, the next port if it is free.")
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="ROLE", help="Serve just this device, and no runs. Repeatable."),
    ] = None,
    continue_queue: Annotated[
        bool, typer.Option("--continue-queue", help="Start waiting jobs without waiting for an operator.")
    ] = False,
) -> None:
    """Serve a bench over ZeroMQ. Ctrl-C stops after the step, twice at once; queued jobs are kept.

    One process answers requests, and a worker owns the devices. The worker leaves one core free, unless a
    BLAS thread count is set. One that ignores a stop is killed within 30 s, and a new one has 60 s to make
    the devices safe. The queue is kept in .server/BENCH under the runs folder, and lists the last 200 ended
    jobs. The port * takes a free one.
    """
    from labctl.bench.assembly import is_simulated
    from labctl.bench.loading import load_bench
    from labctl.bench.settings import OPTIONAL_ROLES, ROLES
    from labctl.remote.addresses import parse_address
    from labctl.remote.keys import KeyFolder
    from labctl.remote.server.admission import require_keys
    from labctl.remote.server.main import serve as run_server
    from labctl.remote.server.setup import DEVICES, Setup

    address = parse_address(bind)
    key_folder = KeyFolder(keys) if curve or keys else None
    require_keys(address, key_folder)
    for role in only or ():
        if role not in DEVICES:
            raise InputError(f"--only {role}: choose from {', '.join(DEVICES)}")
    for folder in procedures or ():
        if not folder.is_dir():
            raise InputError(f"--procedures {folder} is not a folder; name the one that holds the scripts")
    wanted = [role for role in DEVICES if not only or role in only]
    # The guard needs every role. No client can reach these stand-ins.
    stand_ins = {f"{role}.device": {"backend": "simulated"} for role in ROLES if role not in wanted}
    settings = load_bench(bench, stand_ins | {role: None for role in OPTIONAL_ROLES if role not in wanted})
    for role in set(only or ()) - set(settings.roles):
        raise InputError(f"--only {role}: the bench {settings.name} has none; add a `{role}` section")
    is_whole = set(ROLES) <= set(wanted) and set(load_bench(bench).roles) <= set(wanted)
    served = tuple(role for role in wanted if role in settings.roles)
    setup = Setup(
        bench=settings.model_dump(mode="json"),
        is_simulated=is_simulated(settings),
        address=address,
        events_port=events_port,
        runs_folder=runs.resolve(),
        procedure_folders=[folder.resolve() for folder in procedures or ()],
        key_folder=key_folder and key_folder.folder.resolve(),
        devices=served,
        is_whole=is_whole,
        continues_queue=continue_queue,
    )
    run_server(setup, typer.echo)


@app.command()
def view(
    server: Server = None,
    key: Key = None,
    timeout: Timeout = 3.0,
    port: PagePort = 8750,
) -> None:
    """Serve a live, read-only page of a server's bench, on this computer only."""
    from labctl.remote import Client
    from labctl.remote.view.page_server import PageServer, server_state

    with (
        contextlib.suppress(KeyboardInterrupt),
        Client(server, key=key, timeout_s=timeout) as client,
        PageServer(port) as pages,
        pages.showing(lambda: server_state(client)),
    ):
        typer.echo(f"Open {pages.url}")
        while True:
            time.sleep(3600.0)
