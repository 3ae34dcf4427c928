"""ZeroMQ addresses: which are well formed, and which stay on this computer."""

import ipaddress
import re
from typing import NamedTuple

from labctl.errors import InputError

DEFAULT_ADDRESS = "tcp://127.0.0.1:5750"

_PATTERN = re.compile(
    r"tcp://(?P<host>\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9][\w.-]*|\*):(?P<port>\d{1,5}|\*)", re.ASCII
)


class Address(NamedTuple):
    host: str
    #: 0 lets the system choose.
    port: int

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port or '*'}"

    @property
    def is_ipv6(self) -> bool:
        return self.host.startswith("[")

    @property
    def is_loopback(self) -> bool:
        """A name could resolve to anything, so only a number counts."""
        try:
            return ipaddress.ip_address(self.host.strip("[]")).is_loopback
        except ValueError:
            return False


def parse_address(text: str) -> Address:
    match = _PATTERN.fullmatch(text)
    port = 0 if match is None or match["port"] == "*" else int(match["port"])
    if match is None or port > 65535:
        raise InputError(f"{text!r} is not an address; write it like {DEFAULT_ADDRESS}")
    return Address("127.0.0.1" if match["host"] == "localhost" else match["host"], port)


def require_encryption(address: Address, has_key: bool, cure: str) -> None:
    if not has_key and not address.is_loopback:
        raise InputError(f"{address} is not a loopback address, so it needs CURVE keys: {cure}")
