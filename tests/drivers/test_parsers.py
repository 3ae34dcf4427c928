"""Properties of each parser: it inverts its encoder, survives any bytes, and passes on no damaged value."""

import math
import struct

from hypothesis import given
from hypothesis import strategies as st

from labctl_drivers.monitors import power_meter
from labctl_drivers.sources import interbus
from labctl_drivers.stages import apt_codec, elliptec_codec, esp301
from labctl_simulators.emulators import superk as laser_emulator

BYTE = st.integers(0, 255)
POSITIONS = st.integers(-(2**31), 2**31 - 1)
# Rich in the bytes that must be escaped, and in those that they become.
TRICKY = st.lists(st.sampled_from(b"\n\r\x5e\x4a\x4d\x9e") | BYTE, max_size=40).map(bytes)
TELEGRAMS = st.builds(interbus.Telegram, BYTE, BYTE, BYTE, BYTE, TRICKY)
FLOATS = st.floats(-1e6, 1e6)


@given(st.binary(max_size=200))
def test_no_parser_raises_on_noise(noise):
    assert elliptec_codec.decode(b"\xff" + noise) is None
    assert interbus.decode(noise.replace(b"\r", b"")) is None
    assert esp301.parse_number(noise + b"x") is None
    assert power_meter.parse_number(noise.decode("latin-1") + "x") is None
    pending = bytearray(noise)
    while apt_codec.take_message(pending):
        pass
    assert noise.endswith(pending)


@given(st.integers(0, 15), POSITIONS)
def test_elliptec_positions_round_trip(address, position):
    line = elliptec_codec.encode(address, "PO", position)
    assert line == b"%XPO%08X" % (address, position % 2**32)
    reply = elliptec_codec.decode(line + b"\r")
    assert (reply.address, reply.value) == (address, position)


@given(POSITIONS, st.integers(0, 10), st.sampled_from([b"", b"00", b"g", b" ", b"_", b"-"]))
def test_elliptec_refuses_a_lost_gained_or_foreign_character(position, at, replacement):
    line = elliptec_codec.encode(0, "PO", position)
    assert elliptec_codec.decode(line[:at] + replacement + line[at + 1 :]) is None


@given(TELEGRAMS, TRICKY)
def test_interbus_round_trips_after_any_noise(telegram, noise):
    line = interbus.encode(telegram)
    assert not {10, 13} & set(line[1:-1])
    assert interbus.decode(noise + line) == telegram


@given(TELEGRAMS)
def test_interbus_driver_and_emulator_agree_though_written_apart(telegram):
    body, line = bytes(telegram[:4]) + telegram.data, interbus.encode(telegram)
    assert laser_emulator._wrap(body) == line
    assert laser_emulator._unwrap(line[:-1])[:-2] == body


@given(TELEGRAMS, st.integers(0, 999), st.integers(0, 7))
def test_interbus_refuses_any_flipped_bit(telegram, at, bit):
    line = bytearray(interbus.encode(telegram)[:-1])
    line[at % len(line)] ^= 1 << bit
    assert interbus.decode(bytes(line)) is None


@given(
    st.lists(POSITIONS, min_size=1, max_size=5),
    st.integers(1, 13),
    st.integers(0, 7),
    st.sampled_from([0, 1]),
)
def test_apt_messages_survive_any_split_and_noise_before_them(positions, piece, noise, host):
    stream = b"\xff" * noise
    for position in positions:
        stream += struct.pack("<HHBBHi", 0x0412, 6, 0x80 | host, 0x50, 1, position)
        stream += struct.pack("<HBBBB", 0x0464, 1, 0, host, 0x50)
    pending, messages = bytearray(), []
    for start in range(0, len(stream), piece):
        pending += stream[start : start + piece]
        messages += iter(lambda pending=pending: apt_codec.take_message(pending), None)
    assert [message.id for message in messages] == [0x0412, 0x0464] * len(positions)
    assert [apt_codec.decode_position(message.payload) for message in messages[::2]] == positions


@given(FLOATS)
def test_esp301_numbers_round_trip(value):
    assert esp301.parse_number(f"{value:.5f}\r".encode()) == round(value, 5)


@given(st.text("0123456789+-.eEnaif_ ", max_size=12))
def test_esp301_gives_only_finite_numbers(text):
    value = esp301.parse_number(text.encode())
    assert value is None or (math.isfinite(value) and value == float(text) and "_" not in text)


@given(st.floats())
def test_power_meter_keeps_a_power_and_knows_every_overrange(value):
    assert power_meter.parse_number(f"{value:.17E}") == (value if abs(value) < 1e37 else math.inf)
