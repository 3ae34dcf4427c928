import numpy as np
import pytest
import zmq

from labctl.records.folder import RunFolder
from labctl.remote import wire
from labctl.remote.addresses import Address
from labctl.remote.client.subscription import Subscription
from labctl.remote.worker import events as worker_events
from tests.remote.served import plain_socket


def through_finish(events):
    seen = []
    for event in events:
        seen.append(event)
        if event.kind == "finished":
            return seen
    raise AssertionError


def is_unbroken(events):
    return [event.number for event in events] == list(range(events[0].number, events[-1].number + 1))


def test_events_are_numbered_and_carry_the_frames_that_were_stored(served, client):
    with client.events() as events:
        client.submit("count", {"say": "héllo"})
        seen = through_finish(events)
    assert is_unbroken(seen)
    data = {kind: [event.data for event in seen if event.kind == kind] for kind in {e.kind for e in seen}}
    assert [each["done"] for each in data["progress"]] == [1, 2, 3]
    assert [each["contrast"] for each in data["contrast"]] == [1e-5, 1e-6, 1e-7]
    assert {"level": "info", "text": "héllo"} in data["log"]
    folder = RunFolder(served.runs / data["finished"][0]["run"])
    assert [each["name"] for each in data["frame"]] == folder.frame_names()
    for each in data["frame"]:
        np.testing.assert_array_equal(each["counts"], folder.frame(each["name"]).counts)

    with client.events(after=seen[2]) as again:
        assert [event[:4] for event in through_finish(again)] == [event[:4] for event in seen[3:]]


def test_subscribers_that_do_not_read_neither_hold_up_a_run_nor_miss_a_line(served, client):
    # 25 MB of log, which is more than the sockets between them can hold.
    with plain_socket(served.events_address, zmq.SUB, rcvhwm=1, rcvbuf=4096) as dead, client.events() as slow:
        dead.subscribe(b"")
        assert client.wait(client.submit("chatter", {"lines": 2500}))["state"] == "completed"
        seen = through_finish(slow)
    assert is_unbroken(seen)
    lines = [event.data["text"] for event in seen if event.kind == "log"]
    assert [int(line.split()[0]) for line in lines] == list(range(2500))


@pytest.fixture
def short_memory(monkeypatch):
    monkeypatch.setattr(worker_events, "KEPT_EVENTS", 4)
    monkeypatch.setattr(worker_events, "KEPT_ARRAY_BYTES", 16)
    stream = worker_events.EventStream(Address("127.0.0.1", 0), False, None, 8)
    yield stream
    stream.close()


def test_what_the_server_has_forgotten_is_reported_as_a_gap(short_memory):
    class Line:
        def ask(self, method, params=None):
            text, frames = short_memory.since(**(params or {"after": None, "stream": None, "arrays": False}))
            return wire.attach_arrays(wire.parse_json(text), frames)

        def open_socket(self, kind, port, **options):
            return zmq.Context.instance().socket(kind)

    for number in range(1, 11):
        short_memory.publish("frame", {"counts": np.array([float(number)])})
    with Subscription(Line(), 1) as events:
        gap, *kept = (next(events) for _ in range(5))
    assert (gap.kind, gap.data) == ("gap", {"missed": 5})
    assert [event.number for event in kept] == [7, 8, 9, 10]
    assert [event.data["counts"] for event in kept] == [None, None, 9.0, 10.0]
