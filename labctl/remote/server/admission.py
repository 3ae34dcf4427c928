"""Who may connect to a listening socket."""

import zmq
from zmq.auth.thread import ThreadAuthenticator

from labctl.errors import InputError, LabctlError
from labctl.remote.addresses import Address, parse_address, require_encryption
from labctl.remote.keys import KeyFolder, Member

_DOMAIN = "labctl"


class Admission:
    """Every socket that listens is bound here, so none can skip the rule on keys."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], keys: KeyFolder | None) -> None:
        self.keys = keys
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback(_DOMAIN, self)

    def bind(self, socket: zmq.Socket[bytes], address: Address) -> Address:
        """Listen, and return the address with the port that was really taken."""
        require_keys(address, self.keys)
        # With a domain set, ZeroMQ turns away its oldest protocol, which has no handshake and
        # which the HTTP request of a hostile web page could pass for.
        socket.zap_domain = _DOMAIN.encode()
        socket.tcp_keepalive = 1
        socket.ipv6 = address.is_ipv6
        if self.keys is not None:
            socket.curve_publickey, socket.curve_secretkey = (key.encode() for key in self.keys.server_pair())
            socket.curve_server = True
        try:
            socket.bind(str(address))
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}; choose another port"
            ) from None
        return address._replace(port=parse_address(socket.getsockopt_string(zmq.LAST_ENDPOINT)).port)

    def member(self, public_key: str) -> Member | None:
        """Nobody gets in while the list cannot be read."""
        try:
            return None if self.keys is None else self.keys.members().get(public_key)
        except (LabctlError, OSError):
            return None

    def callback(self, domain: str, public_key: bytes) -> bool:
        """Asked by pyzmq at each handshake."""
        return self.member(public_key.decode()) is not None

    def close(self) -> None:
        self._authenticator.stop()


def require_keys(address: Address, keys: KeyFolder | None) -> None:
    cure = "run `labctl key add NAME --role operator`, then serve with --curve"
    require_encryption(address, keys is not None, cure)
