"""A real `labctl serve` on loopback, whose devices write down what reaches them."""

import contextlib
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import yaml
import zmq

from labctl.remote import Client

HERE = Path(__file__).parent
ROLES = ("laser", "mirror", "polarizer", "analyzer", "camera", "monitor")
#: Generous, for a loaded machine. No test waits this long unless it fails.
PATIENCE_S = 60.0


def until(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "the condition never came true"
        time.sleep(0.01)
    return value


class Served:
    def __init__(self, folder, *options, clock_error_s=0.0, bench=None):
        self.folder, self.options = folder, options
        self.runs = folder / "runs"
        self.address = "tcp://127.0.0.1:*"
        self._log = folder / "calls.jsonl"
        plugin = folder / "plugins" / "witness-1.dist-info"
        plugin.mkdir(parents=True)
        (plugin / "METADATA").write_text("Metadata-Version: 2.1\nName: witness\nVersion: 1\n")
        kinds = ("laser", "mirror", "stage", "camera", "monitor")
        points = "".join(f"{kind}.witness = tests.remote.witness:BACKEND\n" for kind in kinds)
        (plugin / "entry_points.txt").write_text(f"[labctl.backends]\n{points}")
        device = {"backend": "witness", "folder": str(folder), "clock_error_s": clock_error_s}
        content = {role: {"device": dict(device)} for role in ROLES}
        content["extends"] = str(HERE.parent / "benches" / "small.yaml")
        self.bench = bench or folder / "bench.yaml"
        if bench is None:
            self.bench.write_text(yaml.safe_dump(content))
        self.environment = {
            **os.environ,
            "LABCTL_HOME": str(folder / "home"),
            "PYTHONPATH": os.pathsep.join(
                filter(None, [str(plugin.parent), str(HERE.parent.parent), os.environ.get("PYTHONPATH")])
            ),
        }

    def command(self, *options):
        serve = ["serve", "--bench", self.bench, "--procedures", HERE / "scripts", *self.options, *options]
        return [sys.executable, "-m", "labctl", *map(str, serve)]

    def start(self, *options):
        self.process = subprocess.Popen(
            self.command("--bind", self.address, *options),
            cwd=self.folder,
            env=self.environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.said = ""
        while not (match := re.search(r"on (tcp://\S+), events on port (\d+)", self.said)):
            line = self.process.stdout.readline()
            assert line, f"the server ended after saying {self.said!r}"
            self.said += line
        self.address, self.events_address = match[1], f"tcp://127.0.0.1:{match[2]}"
        return self

    def kill(self):
        self.process.kill()
        self.wait()

    def wait(self):
        status = self.process.wait(PATIENCE_S)
        self.process.stdout.close()
        return status

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.process.terminate()
        self.wait()

    def client(self, **options):
        return Client(self.address, **{"timeout_s": PATIENCE_S, **options})

    def calls(self, role, action=None):
        calls = [json.loads(line) for line in self._log.read_text().split("\n")[:-1]]
        return [call[1:] for call in calls if call[0] == role and action in (None, call[1])]

    def is_laser_on(self):
        switches = [call for call in self.calls("laser") if call[0] in ("set_emission", "make_safe")]
        return switches[-1] == ["set_emission", True]

    def journal(self, run=None):
        folder = self.runs / run if run else self.runs / ".server" / "small"
        return [json.loads(line) for line in (folder / "journal.jsonl").read_text().splitlines()]


@contextlib.contextmanager
def plain_socket(address, kind=zmq.REQ, **options):
    """Bare pyzmq, as a client in another language would be."""
    with zmq.Context.instance().socket(kind) as socket:
        for name, value in {"linger": 0, "rcvtimeo": int(1000 * PATIENCE_S), **options}.items():
            setattr(socket, name, value)
        socket.connect(address)
        yield socket


@contextlib.contextmanager
def page_command(*words, env=None):
    """Starts a command that serves a page. Gives its process, and the page's address."""
    command = [sys.executable, "-m", "labctl", *map(str, words), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as process:
        try:
            yield process, next(line for line in process.stdout if line.startswith("Open ")).split()[-1]
        finally:
            process.terminate()


def ask(socket, method, *frames, **params):
    request = {"jsonrpc": "2.0", "id": 7, "method": method, "params": params}
    socket.send_multipart([json.dumps(request).encode(), *frames])
    return json.loads(socket.recv_multipart()[0])


def start_question(client, **parameters):
    """A run that stays where it is, laser on, until it is answered."""
    job = client.submit("question", parameters)
    until(lambda: client.status()["state"] == "waiting")
    return job
