"""CURVE keys: the server's own, its list of clients, and the one file that each client carries."""

import re
from pathlib import Path
from typing import Literal, NamedTuple

import zmq
from zmq.utils import z85

from labctl.errors import InputError
from labctl.locations import data_folder
from labctl.remote.documents import read_document, write_document

KeyRole = Literal["observer", "operator"]

_CURE = "make one with `labctl key add NAME --role operator`"


class Member(NamedTuple):
    name: str
    role: KeyRole


class ClientKey(NamedTuple):
    public_key: str
    secret_key: str
    server_public_key: str

    def apply(self, socket: zmq.Socket[bytes]) -> None:
        socket.curve_publickey = self.public_key.encode()
        socket.curve_secretkey = self.secret_key.encode()
        socket.curve_serverkey = self.server_public_key.encode()


def read_client_key(path: Path) -> ClientKey:
    content = read_document(path, "client key", f"on the server, {_CURE}")
    for field in ClientKey._fields:
        if not _is_key(content.get(field)):
            raise InputError(f"{path} has no valid {field}; on the server, {_CURE}")
    return ClientKey(*(content[field] for field in ClientKey._fields))


def _is_key(text: object) -> bool:
    return isinstance(text, str) and len(text) == 40 and set(text.encode()) <= set(z85.Z85CHARS)


class KeyFolder:
    """`server.key` is the server's pair. `clients.json` lists who may come in, by public key."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder or data_folder() / "keys"
        self._server_path = self.folder / "server.key"
        self._clients_path = self.folder / "clients.json"
        self._cache: tuple[object, dict[str, Member]] = (None, {})

    def server_pair(self) -> tuple[str, str]:
        """Public, then secret."""
        content = read_document(self._server_path, "server key", _CURE)
        if not (_is_key(content.get("public_key")) and _is_key(content.get("secret_key"))):
            raise InputError(f"{self._server_path} is damaged; restore it, or remove its folder and {_CURE}")
        return content["public_key"], content["secret_key"]

    def members(self) -> dict[str, Member]:
        """By public key. Read again whenever the file changes, so that a revocation needs no restart."""
        try:
            status = self._clients_path.stat()
        except FileNotFoundError:
            return {}
        stamp = (status.st_ino, status.st_mtime_ns, status.st_size)
        if stamp != self._cache[0]:
            self._cache = (stamp, self._read_members())
        return self._cache[1]

    def add(self, name: str, role: KeyRole, out: Path) -> None:
        """Write a new client's file to `out`. The server keeps only the public half."""
        if not re.fullmatch(r"\w[\w.@-]{0,63}", name):
            raise InputError(f"{name!r} cannot name a key; use up to 64 letters, digits and . @ _ -")
        members = self.members()
        if any(member.name == name for member in members.values()):
            raise InputError(f"{name} already has a key; `labctl key revoke {name}` withdraws it")
        if out.exists() or out.resolve() == self._server_path.resolve():
            raise InputError(f"{out} is taken, and a key is never overwritten; choose another --out")
        if not self._server_path.exists():
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_document(self._server_path, _new_pair(), secret=True)
        pair = _new_pair()
        write_document(out, {"name": name, **pair, "server_public_key": self.server_pair()[0]}, secret=True)
        self._write_members({**members, pair["public_key"]: Member(name, role)})

    def revoke(self, name: str) -> None:
        members = self.members()
        kept = {key: member for key, member in members.items() if member.name != name}
        if len(kept) == len(members):
            raise InputError(f"{name} has no key in {self.folder}; `labctl key list` shows who does")
        self._write_members(kept)

    def _read_members(self) -> dict[str, Member]:
        cure = "restore it, or remove it and add the keys again"
        content = read_document(self._clients_path, "list of clients", cure)
        try:
            members = {item["public_key"]: Member(item["name"], item["role"]) for item in content["clients"]}
        except (KeyError, TypeError):
            raise InputError(f"{self._clients_path} is damaged; {cure}") from None
        for member in members.values():
            if member.role not in ("observer", "operator"):
                raise InputError(
                    f"{self._clients_path}: the role of {member.name} is not observer or operator"
                )
        return members

    def _write_members(self, members: dict[str, Member]) -> None:
        clients = [{**member._asdict(), "public_key": key} for key, member in members.items()]
        write_document(self._clients_path, {"clients": clients}, secret=True)


def _new_pair() -> dict[str, str]:
    public_key, secret_key = zmq.curve_keypair()
    return {"public_key": public_key.decode(), "secret_key": secret_key.decode()}
