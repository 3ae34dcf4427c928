"""A service of a catkit2 testbed on this computer, through the laboratory's own catkit2."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from typing import Any

import numpy as np
from pydantic import Field

from labctl.arrays import RealArray
from labctl.bench.file.section import Section
from labctl.errors import DeviceError, InputError
from labctl.system import apart_from_ctrl_c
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

    def running(self) -> Any:
        # To touch a service would start it, and one that starts may light a laser or move a stage.
        if not self._proxy.is_running:
            raise Remade(f"{self.name} is not running; start it in catkit2")
        return self._proxy

    def failure(self, error: object) -> DeviceError:
        return DeviceError(f"{self.name} failed ({error}); check `service`, and catkit2's log")


class Requests:
    """For properties and commands. `ask` has no deadline, so it belongs on a VendorThread."""

    def __init__(self, options: ServiceOptions, service: Service) -> None:
        self._service = service
        arguments = options.module, _HOST, str(options.port), options.service
        self._process = subprocess.Popen(
            [sys.executable, "-m", f"{__name__}_requests", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            **apart_from_ctrl_c(),
        )

    def ask(self, *calls: tuple[Any, ...]) -> list[Any]:
        """Each call is the name of a method of catkit2's proxy, and its arguments."""
        assert self._process.stdin and self._process.stdout
        self._service.running()
        print(json.dumps(calls), file=self._process.stdin, flush=True)
        answer = json.loads(self._process.stdout.readline() or '{"error": "its client ended"}')
        if "error" in answer:
            raise self._service.failure(answer["error"])
        return list(answer["values"])

    def close(self) -> None:
        """From any thread. It ends a request that hangs."""
        with contextlib.suppress(OSError), self._process:
            self._process.kill()


class ServiceStream:
    def __init__(self, service: Service, name: str) -> None:
        self.name, self._service = name, service
        if name not in (names := service.running().data_stream_names):
            raise InputError(f"{service.name} has no stream {name}, only {', '.join(names)}; check it")
        self._stream = service.running().get_data_stream(name)
        self._first_count = 0

    def count(self) -> int:
        try:
            before, self._stream = self._stream, self._service.running().get_data_stream(self.name)
        except RuntimeError as error:
            raise self._service.failure(error) from error
        if self._stream is not before and self._stream.stream_id != before.stream_id:
            self._first_count += REMAKING_COUNTS
            raise Remade(f"{self._service.name} was started anew; see why in catkit2's log")
        # The newest is called 0 also when there is none.
        newest = int(self._stream.newest_available_frame_id)
        return self._first_count + newest + (newest > 0 or bool(self._stream.is_frame_available(0)))

    def read(self) -> RealArray:
        self.count()
        try:
            return np.array(self._stream.get())
        except RuntimeError as error:
            raise self._service.failure(error) from error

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
