"""Messages: JSON in the first frame, and the arrays that it points to in further raw frames."""

import functools
import sys
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, NamedTuple, TypeAlias

from pydantic_core import from_json, to_json

from labctl.errors import InputError, describe_error
from labctl.remote.errors import ParseError, RequestError, code_of

PROTOCOL_VERSION = 1
#: A request, all frames together. The largest mirror map takes an eighth of it.
MAX_REQUEST_BYTES = 1 << 20
#: A frame over this size is not even read: ZeroMQ drops the connection that announces it.
MAX_FRAME_BYTES = 16 << 20
#: A file crosses in pieces, so that no single reply holds up the others.
MAX_CHUNK_BYTES = 1 << 20

#: Nothing else is accepted, so that no array can hold an object.
DTYPES = frozenset(
    {"|b1", "|i1", "|u1", "<i2", "<u2", "<i4", "<u4", "<i8", "<u8", "<f4", "<f8", "<c8", "<c16"}
)

#: bytes, a memoryview or a zmq.Frame.
Buffer: TypeAlias = Any


class Encoded(NamedTuple):
    """A value that is ready to send."""

    text: bytes
    frames: Sequence[Buffer] = ()


class Request(NamedTuple):
    method: str
    params: dict[str, Any]
    #: As JSON, ready to go into the reply. None marks a notification.
    id_text: bytes | None


def dumps(value: Any) -> bytes:
    """JSON has no NaN, and strict parsers refuse the word, so it travels as null."""
    return to_json(value, inf_nan_mode="null")


def encode(value: Any) -> Encoded:
    frames: list[Buffer] = []
    return Encoded(to_json(value, inf_nan_mode="null", fallback=functools.partial(detach, frames)), frames)


def detach(frames: list[Buffer], value: Any) -> Any:
    """For what JSON cannot hold: move an array or a memoryview to `frames`, and return its reference."""
    # Whoever holds an array has imported NumPy; the rest are spared its start-up time.
    numpy = sys.modules.get("numpy")
    if numpy is not None and isinstance(value, numpy.ndarray):
        if (dtype := value.dtype.str) not in DTYPES:
            if (dtype := dtype.replace(">", "<")) not in DTYPES:
                raise InputError(f"an array of {value.dtype} cannot be sent; convert it to plain numbers")
            value = value.astype(dtype)
        # Frames are sent later, by another thread, so they must not share memory that can still change.
        data = value.data
        frames.append(
            data.cast("B") if data.readonly and data.c_contiguous and value.size else value.tobytes()
        )
        return {"$frame": len(frames), "dtype": dtype, "shape": value.shape}
    if numpy is not None and isinstance(value, numpy.generic):
        return value.item()
    if isinstance(value, memoryview):
        frames.append(value)
        return {"$frame": len(frames)}
    if isinstance(value, PurePath):
        return str(value)
    raise InputError(f"a {type(value).__name__} cannot be sent; use numbers, text, lists and arrays")


def attach_arrays(value: Any, frames: Sequence[Buffer]) -> Any:
    """Replace each reference by its array or bytes, in place. `frames` are those after the JSON."""
    if type(value) is dict and "$frame" in value:
        return _read_reference(value, frames)
    for key, item in value.items() if type(value) is dict else enumerate(value):
        if type(item) is dict or type(item) is list:
            value[key] = attach_arrays(item, frames)
    return value


def _read_reference(reference: dict[str, Any], frames: Sequence[Buffer]) -> Any:
    index, dtype, shape = reference["$frame"], reference.get("dtype"), reference.get("shape")
    if type(index) is not int or not 1 <= index <= len(frames):
        raise InputError(f"$frame is {index!r}, but the JSON is followed by {len(frames)} frames")
    frame = frames[index - 1]
    if dtype is None:
        return bytes(frame)
    if type(dtype) is not str or dtype not in DTYPES:
        raise InputError(f"dtype {dtype!r} is not one of {', '.join(sorted(DTYPES))}")
    import numpy as np

    try:
        if type(shape) is list and min(shape, default=0) >= 0:
            array = np.ndarray(shape, dtype, frame)
            if array.nbytes == len(frame):
                return array
    except (TypeError, ValueError):
        pass
    raise InputError(f"a frame of {len(frame)} bytes is not an array of {dtype} with the shape {shape}")


def parse_json(text: bytes) -> Any:
    try:
        return from_json(text, allow_inf_nan=False)
    except ValueError as error:
        raise ParseError(f"the first frame is not UTF-8 JSON: {error}") from None


def request_id(message: Any) -> bytes | None:
    """The id to answer with, taken before the rest is checked, so that an error can carry it."""
    if type(message) is not dict:
        raise RequestError("a request is one JSON object; send the members of a batch one at a time")
    if "id" not in message:
        return None
    value = message["id"]
    if value is not None and type(value) not in (int, str, float):
        raise RequestError("id must be a number or a string")
    return dumps(value)


def parse_request(message: dict[str, Any], id_text: bytes | None) -> Request:
    method, params = message.get("method"), message.get("params")
    if message.get("jsonrpc") != "2.0" or type(method) is not str:
        raise RequestError('a request looks like {"jsonrpc": "2.0", "id": 1, "method": "status"}')
    if params is None or params == []:
        return Request(method, {}, id_text)
    if type(params) is not dict:
        raise InputError("params must be an object: parameters go by name")
    return Request(method, params, id_text)


class Answer(NamedTuple):
    """A reply, lacking only the id: one answer serves a request and each of its retries."""

    member: bytes
    frames: Sequence[Buffer] = ()

    @classmethod
    def of_result(cls, result: Any) -> "Answer":
        encoded = result if type(result) is Encoded else encode(result)
        return cls(b'"result":' + encoded.text, encoded.frames)

    @classmethod
    def of_error(cls, error: BaseException) -> "Answer":
        message = describe_error(error).encode(errors="replace").decode()[:2000]
        return cls(b'"error":' + dumps({"code": code_of(error), "message": message}))

    @property
    def is_error(self) -> bool:
        return self.member.startswith(b'"error"')

    def content(self) -> Any:
        """The result, or the error's code and message."""
        return from_json(self.member.partition(b":")[2])

    def text(self, id_text: bytes) -> bytes:
        return b'{"jsonrpc":"2.0","id":%b,%b}' % (id_text, self.member)
