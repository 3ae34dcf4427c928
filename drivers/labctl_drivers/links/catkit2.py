"""A service of a catkit2 testbed on this computer, through the laboratory's own catkit2."""

import contextlib
import socket
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field

from labctl.arrays import RealArray
from labctl.bench.file.section import Section
from labctl.errors import DeviceError, InputError
from labctl_drivers.links.streams import REMAKING_COUNTS, Remade
from labctl_drivers.links.vendor import import_vendor

# Its streams are shared memory, so no other host would work.
_HOST = "127.0.0.1"


class ServiceOptions(Section):
    port: int = Field(ge=1, le=65535)
    """That of the testbed's server, on this computer."""
    service: str = Field(min_length=1)
    """Its name in the testbed's configuration. It must be running: labctl starts none."""
    module: str = "catkit2"
    """The laboratory's catkit2."""


class Service:
    """catkit2 holds up every thread while a request waits, for up to a minute, so requests are kept few."""

    def __init__(self, options: ServiceOptions) -> None:
        self.name = f"catkit2's {options.service}"
        library = import_vendor(options.module, "install labctl in the environment that has your catkit2")
        try:
            socket.create_connection((_HOST, options.port), timeout=5.0).close()
        except OSError:
            raise DeviceError(f"no catkit2 testbed is at port {options.port}; start its server") from None
        testbed = library.TestbedProxy(_HOST, options.port)
        if options.service not in (services := testbed.config["services"]):
            raise InputError(f"catkit2 has no service {options.service}; choose from {', '.join(services)}")
        self.config: dict[str, Any] = services[options.service]
        # The plain proxy: the others add waits that have no deadline.
        self._proxy = library.ServiceProxy(testbed, options.service)

    def get(self, name: str) -> Any:
        with self.running() as proxy:
            return proxy.get_property(name)

    def set(self, name: str, value: object) -> None:
        with self.running() as proxy:
            proxy.set_property(name, value)

    def execute(self, name: str) -> None:
        with self.running() as proxy:
            proxy.execute_command(name, {})

    @contextlib.contextmanager
    def running(self) -> Iterator[Any]:
        # To touch a service would start it, and one that starts may light a laser or move a stage.
        if not self._proxy.is_running:
            raise Remade(f"{self.name} is not running; start it in catkit2")
        try:
            yield self._proxy
        except RuntimeError as error:
            raise DeviceError(f"{self.name} failed ({error}); check `service`, and catkit2's log") from error


class ServiceStream:
    def __init__(self, service: Service, name: str) -> None:
        self.name, self._service = name, service
        with service.running() as proxy:
            if name not in (names := proxy.data_stream_names):
                raise InputError(f"{service.name} has no stream {name}, only {', '.join(names)}; check it")
            self._stream = proxy.get_data_stream(name)
        self._first_count = 0

    def count(self) -> int:
        with self._service.running() as proxy:
            before, self._stream = self._stream, proxy.get_data_stream(self.name)
            if self._stream.stream_id != before.stream_id:
                self._first_count += REMAKING_COUNTS
                raise Remade(f"{self._service.name} was started anew; see why in catkit2's log")
            # The newest is called 0 also when there is none.
            newest = int(self._stream.newest_available_frame_id)
            return self._first_count + newest + (newest > 0 or bool(self._stream.is_frame_available(0)))

    def read(self) -> RealArray:
        self.count()
        with self._service.running():
            return np.array(self._stream.get())

    def number(self) -> float:
        return float(self.read()[0])

    def write(self, values: RealArray) -> None:
        try:
            self.count()
        finally:
            # A service that has only stalled must find the safe state waiting.
            self._stream.submit_data(np.ascontiguousarray(values, self._stream.dtype))

    def close(self) -> None:
        """The service owns it."""
