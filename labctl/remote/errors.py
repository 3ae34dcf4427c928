"""What can go wrong between a client and a server, and the code that stands for each on the wire."""

from labctl.errors import (
    DeviceError,
    InputError,
    LabctlError,
    LimitError,
    MeasurementError,
    RecordError,
    UnsafeError,
)


class RemoteError(LabctlError):
    """The server refused a request or could not answer it."""


class NoAnswerError(RemoteError, TimeoutError):
    """The server is silent. A command may or may not have been carried out."""


class BusyError(RemoteError):
    """A procedure or another client holds the device, or the server has too much to do."""


class DeniedError(RemoteError):
    """The client's key does not allow this."""


class TooLargeError(RemoteError):
    """The request is over the size limit."""


class StoppedError(RemoteError):
    """An emergency stop is in force, or a stop cut the command short."""


class RestartedError(RemoteError):
    """The request was meant for an earlier life of the server, and was not carried out in this one."""


class LeaseError(RemoteError):
    """The command needs a lease, or its lease has ended and the device was made safe."""


class ParseError(RemoteError):
    """The first frame is not JSON."""


class RequestError(RemoteError):
    """The first frame is not a JSON-RPC 2.0 request."""


class MethodError(RemoteError):
    """There is no such method."""


INTERNAL_CODE = -32603

# Clients in other languages rely on these numbers: add to them, never change them.
CODES: dict[type[BaseException], int] = {
    ParseError: -32700,
    RequestError: -32600,
    MethodError: -32601,
    InputError: -32602,
    LimitError: 1001,
    DeviceError: 1002,
    UnsafeError: 1003,
    MeasurementError: 1004,
    RecordError: 1005,
    BusyError: 1101,
    DeniedError: 1102,
    TooLargeError: 1103,
    StoppedError: 1104,
    RestartedError: 1105,
    LeaseError: 1106,
}
_CLASSES = {code: error_class for error_class, code in CODES.items()}


def code_of(error: BaseException) -> int:
    return next((CODES[parent] for parent in type(error).__mro__ if parent in CODES), INTERNAL_CODE)


def error_of(code: int, message: str) -> BaseException:
    return _CLASSES.get(code, RemoteError)(message)
