"""`labctl remote`: the client's methods as commands."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labctl.cli import remote_options as shared
from labctl.cli import remote_text as text
from labctl.cli.commands import app
from labctl.cli.logbook import FirstNote, Note, Tags, Untags, logbook_text
from labctl.cli.remote_options import Key, Server, Timeout
from labctl.engine.control import ABORTED_STATUS
from labctl.errors import Aborted, InputError, LabctlError

if TYPE_CHECKING:
    from labctl.remote import Client

AsJson = Annotated[bool, typer.Option("--json", help="Print the server's answer as JSON.")]
Wait = Annotated[bool, typer.Option("--wait", help="Wait for the job to end, and fail unless it completes.")]

commands = typer.Typer(no_args_is_help=True, help="Watch and control a bench that `labctl serve` runs.")
app.add_typer(commands, name="remote")


@commands.callback()
def _connect(context: typer.Context, server: Server = None, key: Key = None, timeout: Timeout = 5.0) -> None:
    from labctl.remote import Client

    context.obj = context.with_resource(Client(server, key=key, timeout_s=timeout))


def _client(context: typer.Context) -> "Client":
    client: Client = context.obj
    return client


def _show(answer: Any, as_json: bool, describe: Callable[[Any], str]) -> None:
    typer.echo(json.dumps(answer, indent=2) if as_json else text.printable(describe(answer)))


@commands.command()
def status(context: typer.Context, as_json: AsJson = False) -> None:
    """Show what the server is doing."""
    _show(_client(context).status(), as_json, text.status)


@commands.command()
def procedures(context: typer.Context, as_json: AsJson = False) -> None:
    """List the server's procedures and their parameters."""
    _show(_client(context).procedures(), as_json, text.procedures)


@commands.command()
def submit(
    context: typer.Context,
    procedure: str,
    assignments: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A parameter. Repeatable.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Draws a simulated bench's aberrations and noise.")] = None,
    request_key: Annotated[str | None, typer.Option(help="Repeating a key gives the same job.")] = None,
    tag: Tags = None,
    note: FirstNote = "",
    wait: Wait = False,
    as_json: AsJson = False,
) -> None:
    """Queue a run."""
    from labctl.cli.assignments import parse_assignments

    client, parameters = _client(context), parse_assignments(assignments or [])
    job = client.submit(procedure, parameters, seed=seed, request_key=request_key, tags=tag or (), note=note)
    _follow(client, job, wait, as_json)


@commands.command()
def resume_run(context: typer.Context, run: str, wait: Wait = False, as_json: AsJson = False) -> None:
    """Queue the rest of a run that was aborted or failed."""
    client = _client(context)
    _follow(client, client.resume_run(run), wait, as_json)


def _follow(client: "Client", job: dict[str, Any], wait: bool, as_json: bool) -> None:
    if not (wait and as_json):
        _show(job, as_json, text.job)
    if job["state"] == "waiting" and (obstacle := text.obstacle(client.status())):
        typer.echo(text.printable(obstacle), err=True)
    if wait:
        job = client.wait(job)
        _show(job, as_json, text.job)
        if job["state"] != "completed":
            raise LabctlError(f"job {job['id']} did not complete")


@commands.command()
def queue(context: typer.Context, as_json: AsJson = False) -> None:
    """List the jobs."""
    _show(_client(context).queue(), as_json, lambda jobs: "\n".join(map(text.job, jobs)) or "No jobs.")


@commands.command()
def cancel(context: typer.Context, job: int) -> None:
    """Withdraw a waiting job."""
    _client(context).cancel(job)
    typer.echo(f"Cancelled job {job}.")


@commands.command()
def pause(context: typer.Context) -> None:
    """Pause the run before its next step, and hold the queue."""
    _client(context).pause()
    status(context)


@commands.command()
def resume(context: typer.Context) -> None:
    """Let a paused run and a held queue go on."""
    _client(context).resume()
    status(context)


@commands.command()
def abort(
    context: typer.Context,
    job: Annotated[int | None, typer.Argument(help="Only if this is the job that runs.")] = None,
) -> None:
    """End the run before its next step, in safe state."""
    _client(context).abort(job)
    status(context)


@commands.command()
def answer(context: typer.Context, reply: Annotated[str, typer.Argument(metavar="[TEXT]")] = "") -> None:
    """Answer the open prompt."""
    _client(context).answer(reply)
    typer.echo("Answered.")


@commands.command()
def stop(context: typer.Context) -> None:
    """EMERGENCY STOP: make every device safe now, and refuse all work until `reset`."""
    _client(context).emergency_stop()
    typer.echo("Stopped. The bench is in its safe state.")


@commands.command()
def reset(context: typer.Context) -> None:
    """Reconnect the devices and lift an emergency stop."""
    _client(context).reset()
    status(context)


@commands.command()
def runs(context: typer.Context, as_json: AsJson = False) -> None:
    """List the server's runs."""
    _show(_client(context).runs(), as_json, lambda found: "\n".join(map(text.run, found)) or "No runs.")


@commands.command()
def note(context: typer.Context, run: str, words: Note = "", tag: Tags = None, untag: Untags = None) -> None:
    """Add a note or tags to a run, and show all that it has."""
    typer.echo(logbook_text(_client(context).note(run, words, tags=tag or (), untags=untag or ())))


@commands.command()
def files(context: typer.Context, run: str, as_json: AsJson = False) -> None:
    """List a run's files."""
    _show(_client(context).files(run), as_json, text.files)


@commands.command()
def fetch(
    context: typer.Context,
    run: str,
    path: Annotated[str | None, typer.Argument(help="One file. By default, the whole run.")] = None,
    out: Annotated[Path | None, typer.Option(help="By default, the same name, here.")] = None,
) -> None:
    """Copy a run, or one of its files, to this computer."""
    out = out or Path(Path(path or run).name)
    if path is None:
        _client(context).download(run, out)
    else:
        _unused(out).write_bytes(_client(context).fetch(run, path))
    typer.echo(f"Wrote {out}")


@commands.command()
def watch(
    context: typer.Context,
    after: Annotated[int | None, typer.Option(min=0, help="Start after this event; 0 for all.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Frames, steps and device traffic too.")] = False,
) -> None:
    """Print events as they come, until Ctrl-C."""
    with _client(context).events(after) as events:
        for event in events:
            if every or event.kind not in ("frame", "mirror", "second_mirror", "device", "step"):
                typer.echo(text.printable(text.event(event)))


@commands.command(context_settings={"ignore_unknown_options": True})
def device(
    context: typer.Context,
    role: shared.Role = None,
    action: shared.Action = "describe",
    values: shared.Values = None,
    out: shared.Out = None,
    power: Annotated[
        float | None, typer.Option(min=0, max=1, help="Light the laser at this fraction for the frame.")
    ] = None,
) -> None:
    """Read or command one device, as in: device analyzer rotate 90."""
    client = _client(context)
    if role is None:
        typer.echo(text.printable(text.devices(client.snapshot()["devices"])))
        return
    from labctl.cli.device_action import DeviceAction
    from labctl.cli.holding import through_server

    order = DeviceAction(role, action, values or [], out)
    try:
        with through_server(client) as devices:
            order.carry_out(devices, power)
    except Aborted:
        raise typer.Exit(ABORTED_STATUS) from None


def _unused(path: Path) -> Path:
    if path.exists():
        raise InputError(f"{path} exists, and is never overwritten; choose another --out")
    return path
