"""Takes the place of catkit2. Streams are in the test's own process, and requests come through a socket."""

import functools
import itertools
import json
import socket
import socketserver

#: For each port, the services by name.
TESTBEDS = {}
_ids = itertools.count()


class DataStream:
    def __init__(self, first):
        self.stream_id, self.dtype = next(_ids), first.dtype
        self._newest = (0, first)

    @property
    def newest_available_frame_id(self):
        return self._newest[0]

    def is_frame_available(self, number):
        return number <= self._newest[0]

    def get(self):
        return self._newest[1]

    def submit_data(self, values):
        if values.dtype != self.dtype or not values.flags.c_contiguous:
            raise RuntimeError("the array does not suit the stream")
        self._newest = (self._newest[0] + 1, values.copy())


class Service:
    def __init__(self, config=None, properties=None, **streams):
        self.config, self.properties, self.is_running = config or {}, properties or {}, True
        self.streams = {name: DataStream(first.reshape(first.shape or 1)) for name, first in streams.items()}
        self.data_stream_names = list(streams)
        self.get_property, self.set_property = self.properties.__getitem__, self.properties.__setitem__

    def get_data_stream(self, name):
        assert self.is_running, "catkit2 would have started it"
        return self.streams[name]

    def execute_command(self, name, arguments):
        assert (name, arguments) == ("start_acquisition", {})
        self.streams["is_acquiring"].submit_data(self.streams["is_acquiring"].get() | 1)


class Requests(socketserver.StreamRequestHandler):
    def handle(self):
        for line in self.rfile:
            name, method, arguments = json.loads(line)
            answer = getattr(TESTBEDS[self.server.server_address[1]][name], method)(*arguments)
            self.wfile.write(json.dumps(answer).encode() + b"\n")


class TestbedProxy:
    def __init__(self, host, port):
        self.address, self.services = (host, port), TESTBEDS.get(port, {})
        self.config = {"services": {name: service.config for name, service in self.services.items()}}


class _FromAnotherProcess:
    def __init__(self, address, name):
        self._line, self._name = socket.create_connection(address).makefile("rw"), name

    def __getattr__(self, method):
        return functools.partial(self._ask, method)

    def _ask(self, method, *arguments):
        print(json.dumps([self._name, method, arguments]), file=self._line, flush=True)
        return json.loads(self._line.readline())


def ServiceProxy(testbed, name):
    """In the test's process it has only streams, since there a request would hold up every thread."""
    if not testbed.services:
        return _FromAnotherProcess(testbed.address, name)
    return _Streams(testbed.services[name])


class _Streams:
    def __init__(self, service):
        self._service = service

    def __getattr__(self, name):
        assert name in ("is_running", "data_stream_names", "get_data_stream")
        return getattr(self._service, name)
