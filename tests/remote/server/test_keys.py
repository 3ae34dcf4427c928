"""Who gets in."""

import contextlib
import json

import pytest
import zmq
from typer.testing import CliRunner
from zmq.utils.monitor import recv_monitor_message

from labctl.cli.main import build_app
from labctl.errors import InputError
from labctl.remote import DeniedError
from labctl.remote.keys import KeyFolder
from labctl.remote.server.requests import METHODS
from tests.remote.served import PATIENCE_S, Served, ask, plain_socket, until


def labctl(*words):
    result = CliRunner().invoke(build_app(), list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    for name, role in (("ada", "operator"), ("bob", "observer")):
        labctl("key", "add", name, "--role", role, "--keys", folder / "keys", "--out", folder / f"{name}.key")
    with Served(folder, "--keys", folder / "keys") as served:
        yield served


def curve_options(path):
    key = json.loads(path.read_text())
    names = {"publickey": "public_key", "secretkey": "secret_key", "serverkey": "server_public_key"}
    return {f"curve_{option}": key[field].encode() for option, field in names.items()}


def test_an_operator_runs_and_an_observer_watches_and_the_journals_name_the_key(guarded):
    with (
        guarded.client(key=guarded.folder / "ada.key") as ada,
        guarded.client(key=guarded.folder / "bob.key") as bob,
        plain_socket(guarded.events_address, zmq.SUB, **curve_options(guarded.folder / "bob.key")) as events,
    ):
        events.subscribe(b"")
        until(lambda: bob.laser.is_emitting() or events.poll(50))
        job = bob.wait(ada.submit("count", {"frames": 1}))
        assert json.loads(bob.fetch(job["run"], "run.json"))["who"] == "ada"
        assert guarded.journal(job["run"])[0]["who"] == "ada"
        with pytest.raises(DeniedError, match="bob is an observer"):
            bob.abort()
    assert [(entry["who"], entry["method"]) for entry in guarded.journal()][-2:] == [
        ("ada", "submit"),
        ("bob", "abort"),
    ]


def test_an_observer_is_denied_all_but_these_methods(guarded):
    with plain_socket(guarded.address, **curve_options(guarded.folder / "bob.key")) as socket:
        codes = {name: ask(socket, name, user="ada").get("error", {}).get("code") for name in METHODS}
    assert {name.rpartition(".")[2] for name, code in codes.items() if code != 1102} == {
        *("status", "snapshot", "procedures", "queue", "job", "runs", "files", "fetch", "events", "describe"),
        *("is_emitting", "power_fraction", "is_interlock_closed", "is_inserted", "angle_deg"),
        *(
            "needs_homing",
            "read_surface_m",
            "read_power_w",
            "settings",
            "mirror_drive",
            "band",
            "tuning_range",
        ),
    }


@pytest.mark.parametrize("is_for_events", [False, True])
@pytest.mark.parametrize("key", ["none", "unknown", "listed"])
def test_both_sockets_admit_only_a_listed_key(guarded, is_for_events, key):
    options = {} if key == "none" else curve_options(guarded.folder / "ada.key")
    if key == "unknown":
        options["curve_publickey"], options["curve_secretkey"] = zmq.curve_keypair()
    with zmq.Context() as context, context.socket(zmq.SUB if is_for_events else zmq.REQ) as socket:
        for name, value in options.items():
            setattr(socket, name, value)
        outcomes = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_DISCONNECTED
        with contextlib.closing(socket.get_monitor_socket(outcomes)) as monitor:
            socket.connect(guarded.events_address if is_for_events else guarded.address)
            assert monitor.poll(1000 * PATIENCE_S)
            is_admitted = recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
            assert is_admitted == (key == "listed")
            socket.disable_monitor()


def test_keys_are_added_and_revoked_while_the_server_runs(guarded, tmp_path):
    keys = guarded.folder / "keys"
    labctl("key", "add", "eve", "--role", "operator", "--keys", keys, "--out", tmp_path / "eve.key")
    assert "operator  eve" in labctl("key", "list", "--keys", keys)
    with guarded.client(key=tmp_path / "eve.key") as client:
        assert client.status()["bench"] == "small"
        labctl("key", "revoke", "eve", "--keys", keys)
        with pytest.raises(DeniedError, match="revoked"):
            client.status()
    with guarded.client(key=tmp_path / "eve.key") as client, pytest.raises(DeniedError, match="not accept"):
        client.status()


def test_secrets_are_private_and_never_overwritten(tmp_path):
    keys, out = KeyFolder(tmp_path / "keys"), tmp_path / "ada.key"
    keys.add("ada", "operator", out)
    assert [path.stat().st_mode & 0o077 for path in (out, keys.folder / "server.key")] == [0, 0]
    secret = json.loads(out.read_text())["secret_key"]
    assert not any(secret in path.read_text() for path in keys.folder.iterdir())
    with pytest.raises(InputError, match="never overwritten"):
        keys.add("bob", "observer", out)
    with pytest.raises(InputError, match="already has a key"):
        keys.add("ada", "observer", tmp_path / "other.key")


def test_any_other_address_than_loopback_needs_keys():
    with pytest.raises(InputError, match="needs CURVE"):
        labctl("serve", "--bench", "none", "--bind", "tcp://0.0.0.0:5750")
