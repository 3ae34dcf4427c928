"""The protocol as a client in another language meets it."""

import contextlib
import json
import pickle
import socket as sockets
import struct

import numpy as np
import pytest
import zmq

from labctl.remote import errors, wire
from tests.remote.served import PATIENCE_S, ask, plain_socket, start_question, until


@pytest.mark.parametrize("options", [{}, {"req_correlate": 1, "req_relaxed": 1}, {"kind": zmq.DEALER}])
def test_a_plain_socket_is_a_client(served, options):
    with plain_socket(served.address, **options) as socket:
        socket.send(b'{"jsonrpc": "2.0", "id": "a", "method": "status"}')
        reply = json.loads(socket.recv())
    assert (reply["jsonrpc"], reply["id"], reply["result"]["state"]) == ("2.0", "a", "idle")


def test_a_notification_is_carried_out_and_frees_a_req_socket(served):
    with plain_socket(served.address) as socket:
        socket.send(b'{"jsonrpc": "2.0", "method": "pause"}')
        assert socket.recv() == b""
        assert ask(socket, "status")["result"]["held"] == "paused by local"


def test_arrays_cross_as_raw_frames(served):
    values = [1e-10 * index for index in range(256)]
    with plain_socket(served.address) as socket:
        reference = {"$frame": 1, "dtype": "<f8", "shape": [16, 16]}
        assert (
            ask(socket, "mirror.apply", struct.pack("<256d", *values), surface_m=reference)["result"] is None
        )
        socket.send(b'{"jsonrpc": "2.0", "id": 1, "method": "mirror.read_surface_m"}')
        text, data = socket.recv_multipart()
        assert (json.loads(text)["result"], list(struct.unpack("<256d", data))) == (reference, values)
        assert ask(socket, "mirror.apply", surface_m=[[0] * 16] * 16)["result"] is None


def request(method, **params):
    return json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).encode()


MALFORMED = [
    ([b""], -32700),
    ([b"\xff\xfe"], -32700),
    ([pickle.dumps({"method": "status"})], -32700),
    ([b"[" * 100_000], -32700),
    ([b'{"jsonrpc": "2.0", "id": 1, "method": "analyzer.rotate", "params": {"angle_deg": NaN}}'], -32700),
    ([b'{"jsonrpc": "2.0", "id": 1, "method": "analyzer.rotate", "params": {"angle_deg": 1e999}}'], -32602),
    ([b"[" + request("status") + b"]"], -32600),
    ([b'{"id": 1, "method": "status"}'], -32600),
    ([b'{"jsonrpc": "2.0", "id": {}, "method": "status"}'], -32600),
    ([b'{"jsonrpc": "2.0", "method": 1}'], -32600),
    ([b'{"jsonrpc": "2.0", "id": 1, "method": "cancel", "params": [1]}'], -32602),
    ([request("statsu")], -32601),
    ([request("laser._device")], -32601),
    ([request("status", verbose=True)], -32602),
    ([request("laser.set_emission", on="false")], -32602),
    ([request("submit", procedure="count", seed=-1)], -32602),
    ([request("submit", procedure="count", parameters={"frames": "many"})], -32602),
    ([request("submit", procedure="a\0b")], -32602),
    ([request("files", run="a\0b")], -32602),
    ([b" " * wire.MAX_REQUEST_BYTES + request("status")], 1103),
    ([request("status"), *[bytes(300_000)] * 4], 1103),
]


def test_malformed_requests_get_errors_and_leave_the_run_unharmed(served, client):
    job = start_question(client)
    with plain_socket(served.address) as socket:
        for frames, code in MALFORMED:
            socket.send_multipart(frames)
            assert json.loads(socket.recv())["error"]["code"] == code, frames[0][:100]
        random = np.random.default_rng(0)
        for _ in range(300):
            text = bytearray(request("fetch", run="none", path="run.json", offset=0))
            text[random.integers(len(text))] = random.integers(256)
            socket.send(text)
            reply = socket.recv()
            assert reply == b"" or json.loads(reply)["error"]["code"] != errors.INTERNAL_CODE, text
    client.answer("yes")
    assert client.wait(job)["state"] == "completed"


def test_a_frame_beyond_the_hard_limit_costs_only_its_connection(served, client):
    with plain_socket(served.address) as socket:
        monitor = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        socket.send(bytes(wire.MAX_FRAME_BYTES + 1))
        assert monitor.poll(1000 * PATIENCE_S)
        socket.disable_monitor()
        monitor.close()
    assert client.status()["state"] == "idle"


def test_a_connection_without_a_handshake_is_closed_unheard(served, client):
    frames = (b"", request("pause"))
    port = int(served.address.rpartition(":")[2])
    with sockets.create_connection(("127.0.0.1", port), timeout=PATIENCE_S) as connection:
        connection.sendall(b"".join(bytes([len(frame) + 1, 0]) + frame for frame in frames))
        with contextlib.suppress(ConnectionResetError):
            while connection.recv(100):
                pass
    assert client.status()["held"] is None


def test_a_repeated_command_moves_once_and_gets_the_same_answer(served):
    before = len(served.calls("polarizer", "rotate"))
    text = request("polarizer.rotate", angle_deg=0.3, request_key="turn")
    with plain_socket(served.address) as lost:
        lost.send(text)
        until(lambda: len(served.calls("polarizer", "rotate")) > before)
    with plain_socket(served.address) as socket:
        for _ in ("during the move", "after it"):
            socket.send(text)
            assert json.loads(socket.recv()) == {"jsonrpc": "2.0", "id": 1, "result": None}
        other = ask(socket, "polarizer.rotate", angle_deg=0.1, request_key="turn")
    assert "different request" in other["error"]["message"]
    assert served.calls("polarizer", "rotate")[before:] == [["rotate", 0.3]]


def test_a_command_for_an_earlier_server_is_not_carried_out(served):
    before = served.calls("analyzer", "rotate")
    with plain_socket(served.address) as socket:
        assert ask(socket, "analyzer.rotate", angle_deg=5, server_id="earlier")["error"]["code"] == 1105
    assert served.calls("analyzer", "rotate") == before


def test_a_plain_subscriber_can_choose_frames_by_prefix(served, client):
    with plain_socket(served.events_address, zmq.SUB) as socket:
        socket.subscribe(b'{"jsonrpc":"2.0","method":"frame"')
        frames = []
        until(lambda: frames.append(client.camera.expose(1e-3, (1, 2, 3, 4))) or socket.poll(50))
        text, data = socket.recv_multipart()
    event = json.loads(text)["params"]["data"]
    assert (event["region"], event["counts"]["shape"]) == ([1, 2, 3, 4], [3, 4])
    assert data in [frame.counts.tobytes() for frame in frames]
