import json
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from labctl.errors import InputError
from labctl.remote import Client, wire
from labctl.remote.addresses import parse_address


@given(
    arrays.arrays(
        st.sampled_from([*sorted(wire.DTYPES), ">f8", ">u2"]), arrays.array_shapes(min_dims=0, min_side=0)
    ),
    st.booleans(),
)
def test_arrays_cross_unchanged(array, is_writeable):
    array = array.T
    array.flags.writeable = is_writeable
    text, frames = wire.encode({"items": [array, memoryview(b"raw")]})
    back, raw = wire.attach_arrays(json.loads(text), frames)["items"]
    np.testing.assert_array_equal(back, array)
    assert (back.shape, raw) == (array.shape, b"raw")


def test_an_array_is_little_endian_and_row_by_row():
    text, frames = wire.encode(np.asfortranarray([[1, 2, 3], [4, 5, 6]], dtype=">u2"))
    assert json.loads(text) == {"$frame": 1, "dtype": "<u2", "shape": [2, 3]}
    assert bytes(frames[0]) == struct.pack("<6H", 1, 2, 3, 4, 5, 6)


def test_an_array_that_changes_later_is_sent_as_it_was():
    array = np.ones(4)
    frames = wire.encode(array).frames
    array[:] = 0
    assert bytes(frames[0]) == struct.pack("<4d", 1, 1, 1, 1)


def test_nan_travels_as_null():
    assert wire.encode([np.float32("nan"), float("inf")]).text == b"[null,null]"


@pytest.mark.parametrize(
    "change",
    [
        {"dtype": "|O"},
        {"dtype": []},
        {"shape": [2]},
        {"shape": [-1]},
        {"shape": 1},
        {"$frame": 0},
        {"$frame": 2},
    ],
)
def test_a_wrong_reference_is_refused(change):
    with pytest.raises(InputError):
        wire.attach_arrays({"$frame": 1, "dtype": "<f8", "shape": [1], **change}, [bytes(8)])


@pytest.mark.parametrize(
    ("host", "is_loopback"),
    [
        ("127.0.0.1", True),
        ("localhost", True),
        ("[::1]", True),
        ("*", False),
        ("0.0.0.0", False),
        ("[::]", False),
        ("127.0.0.1.example", False),
    ],
)
def test_only_a_loopback_number_counts_as_loopback(host, is_loopback):
    assert parse_address(f"tcp://{host}:5750").is_loopback == is_loopback


@pytest.mark.parametrize(
    "text", ["127.0.0.1:5750", "tcp://127.0.0.1", "tcp://127.0.0.1:99999", "tcp://a:1;b:2"]
)
def test_a_malformed_address_is_refused(text):
    with pytest.raises(InputError, match="write it like"):
        parse_address(text)


def test_a_client_refuses_to_leave_this_computer_without_a_key():
    with pytest.raises(InputError, match="needs CURVE"):
        Client("tcp://bench.invalid:5750")
