"""Control over ZeroMQ. The public names are those below."""

from labctl.remote.client.client import Client
from labctl.remote.client.subscription import Event
from labctl.remote.errors import (
    BusyError,
    DeniedError,
    LeaseError,
    NoAnswerError,
    RemoteError,
    RestartedError,
    StoppedError,
)

__all__ = [
    "BusyError",
    "Client",
    "DeniedError",
    "Event",
    "LeaseError",
    "NoAnswerError",
    "RemoteError",
    "RestartedError",
    "StoppedError",
]
