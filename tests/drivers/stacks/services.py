"""Takes the place of catkit2, for services in the test's own process."""

import itertools

import numpy as np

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
        self.streams = {name: DataStream(np.atleast_1d(first)) for name, first in streams.items()}
        self.data_stream_names = list(streams)
        self.get_property, self.set_property = self.properties.__getitem__, self.properties.__setitem__

    def get_data_stream(self, name):
        assert self.is_running, "catkit2 would have started it"
        return self.streams[name]

    def execute_command(self, name, arguments):
        assert (name, arguments) == ("start_acquisition", {})
        self.streams["is_acquiring"].submit_data(np.ones(1, "int8"))


class TestbedProxy:
    def __init__(self, host, port):
        self.services = TESTBEDS[port]
        self.config = {"services": {name: service.config for name, service in self.services.items()}}


def ServiceProxy(testbed, name):
    return testbed.services[name]
