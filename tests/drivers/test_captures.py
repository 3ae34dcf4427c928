"""Bytes recorded from real devices, or printed in a vendor's manual, against both our sides of the wire."""

import pytest
import serial

from labctl_drivers.sources import interbus
from labctl_drivers.sources.interbus import Telegram
from labctl_drivers.stages import apt_codec, elliptec_codec
from labctl_drivers.stages.apt_codec import Id

# The worked examples of NKT's SDK manual, then two telegrams made by pylablib.
INTERBUS = [
    ("0D 0F A2 05 30 03 BC E1 0A", Telegram(0x0F, 0xA2, 5, 0x30, b"\x03")),
    ("0D A2 0F 03 30 48 2F 0A", Telegram(0xA2, 0x0F, 3, 0x30)),
    ("0D 5E 4A A2 05 23 88 13 3B 55 0A", Telegram(0x0A, 0xA2, 5, 0x23, (5000).to_bytes(2, "little"))),
    ("0D A2 5E 4A 03 23 81 8D 0A", Telegram(0xA2, 0x0A, 3, 0x23)),
    ("0D 5E 4A A2 04 11 75 83 0A", Telegram(0x0A, 0xA2, 4, 0x11)),
    ("0D A2 5E 4A 08 11 5E 9E 91 63 7E 0A", Telegram(0xA2, 0x0A, 8, 0x11, (37214).to_bytes(2, "little"))),
    ("0D 0F 40 04 61 79 00 0A", Telegram(0x0F, 0x40, 4, 0x61)),
    ("0D 0F 40 05 37 5E 4A 5E 4D 16 7D 0A", Telegram(0x0F, 0x40, 5, 0x37, b"\x0a\x0d")),
]


@pytest.mark.parametrize(("text", "telegram"), INTERBUS)
def test_interbus_telegrams(text, telegram):
    assert interbus.encode(telegram) == bytes.fromhex(text)
    assert interbus.decode(bytes.fromhex(text)) == telegram


@pytest.mark.parametrize(
    ("line", "identity"),
    [
        (b"0IN0E1140112420251801016800023000", (14, "11401124", 360, 143360)),
        (b"0IN061060005120170801001F00000000", (6, "10600051", 31, 0)),
        (b"0IN091090010620200801005D00000000", (9, "10900106", 93, 0)),
    ],
)
def test_elliptec_identities(line, identity):
    assert elliptec_codec.decode_identity(elliptec_codec.decode(line + b"\r\n").data) == identity


@pytest.mark.parametrize(
    ("line", "kind", "value"),
    [
        (b"0PO00004601", "PO", 17921),
        (b"0PO0000306A", "PO", 12394),
        (b"0POFFFFFFFB", "PO", -5),
        (b"0PO00000003", "PO", 3),
        (b"0POFFFDD74B", "PO", -141493),
        (b"0GJ000007C7", "GJ", 1991),
        (b"0GS09", "GS", 9),
    ],
)
def test_elliptec_replies(line, kind, value):
    reply = elliptec_codec.decode(line + b"\r\n")
    assert (reply.address, reply.kind, reply.value) == (0, kind, value)


@pytest.mark.parametrize(
    ("message", "text"),
    [
        (apt_codec.encode(Id.REQUEST_INFO), "05 00 00 00 50 01"),
        (apt_codec.encode(Id.NO_FLASH_PROGRAMMING), "18 00 00 00 50 01"),
        (apt_codec.encode(Id.ENABLE, 1, 1), "10 02 01 01 50 01"),
        (apt_codec.encode(Id.HOME, 1), "43 04 01 00 50 01"),
        (apt_codec.encode(Id.STOP, 1, 2), "65 04 01 02 50 01"),
        (apt_codec.encode(Id.JOG, 1, 2), "6A 04 01 02 50 01"),
        (apt_codec.encode(Id.REQUEST_POSITION, 1), "11 04 01 00 50 01"),
        (apt_codec.encode(Id.REQUEST_STATUS, 1), "29 04 01 00 50 01"),
        (apt_codec.encode(Id.KEEP_ALIVE), "92 04 00 00 50 01"),
    ],
)
def test_apt_requests(message, text):
    assert message == bytes.fromhex(text)


@pytest.mark.parametrize(
    ("model", "angle_deg", "request_bytes"),
    [
        ("ell14", 45.0, b"0ma00004600"),
        ("ell14", -45.0, b"0maFFFFBA00"),
        ("kdc101", 45.0, bytes.fromhex("53 04 06 00 D0 01 01 00 70 51 01 00")),
        ("k10cr1", 3.0, bytes.fromhex("53 04 06 00 D0 01 01 00") + (409600).to_bytes(4, "little")),
    ],
)
def test_drivers_send_the_recorded_move(rig, driver, model, angle_deg, request_bytes):
    rack, settings = rig(polarizer=f"{model}+ell6")
    driver(settings, "polarizer").rotate(angle_deg)
    assert request_bytes in b"".join(rack.controllers["polarizer rotator"].wire.heard)


def test_elliptec_emulator_answers_as_the_real_units_did(rig):
    rack, _ = rig(polarizer="ell14+ell6", analyzer="kdc101+ell9")
    exchanges = [
        (b"0in", b"0IN0E1140112420251801016800023000"),
        (b"1in\r\n", b"1IN061060005120170801001F00000000"),
        (b"2in\x07", b"2IN091090010620200801005D00000000"),
        (b"0ma00\r0gj", b"0GJ000007C7"),
        (b"0maFFFDD74B", b"0POFFFDD74B"),
        (b"1fw", b"1PO0000001F"),
        (b"1bw", b"1PO00000000"),
        (b"2ma00000020", b"2PO0000001F"),
        (b"2ma00000040", b"2PO0000003E"),
        (b"9gs0zz", b"0GS03"),
        (b"2ca5", b"5GS00"),
    ]
    with serial.serial_for_url(rack.controllers["polarizer rotator"].wire.port, timeout=10) as port:
        for request, reply in exchanges:
            port.write(request)
            assert port.readline() == reply + b"\r\n"


def test_laser_emulator_answers_as_the_manual_does(rig):
    rack, _ = rig()
    with serial.serial_for_url(rack.laser.wire.port, timeout=10) as port:
        port.write(bytes.fromhex(INTERBUS[0][0]))
        assert port.readline() == bytes.fromhex(INTERBUS[1][0])
        rack.laser.address = 0x0A
        port.write(bytes.fromhex(INTERBUS[4][0]))
        assert port.readline().startswith(bytes.fromhex("0D A2 5E 4A 08 11"))
