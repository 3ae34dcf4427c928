"""What every request goes through: is it known, allowed and well formed, and has it been seen before?"""

import hashlib
import json
import logging
from collections.abc import Callable

from pydantic import ValidationError

from labctl.errors import InputError, LabctlError
from labctl.files.access import suggestion
from labctl.remote import wire
from labctl.remote.errors import DeniedError, MethodError, RestartedError
from labctl.remote.keys import Member
from labctl.remote.server import requests
from labctl.remote.server.journal import ServerJournal
from labctl.remote.server.listener import LOCAL, Caller
from labctl.remote.server.reply_memory import Entry, ReplyMemory
from labctl.remote.server.service import Call, Service


class Dispatcher:
    def __init__(
        self, service: Service, journal: ServerJournal, reply: Callable[[Caller, wire.Answer], None]
    ) -> None:
        self._service = service
        self._journal = journal
        self._reply = reply
        self._memory = ReplyMemory()

    def handle(
        self, request: wire.Request, frames: list[bytes], member: Member, caller: Caller
    ) -> wire.Answer | None:
        name = request.method
        method = requests.METHODS.get(name)
        if method is None:
            raise MethodError(f"there is no method {name[:80]!r}.{suggestion(name, list(requests.METHODS))}")
        if method.needs_operator and member.role != "operator":
            self._journal.record(member.name, name, error="denied to an observer")
            raise DeniedError(f"{member.name} is an observer, and `{name}` needs an operator's key")
        params = _validate(name, method.params, request.params)
        if not isinstance(params, requests.Command):
            self._service.query(name, params, lambda answer: self._reply(caller, answer))
            return None
        if params.server_id not in (None, self._service.server_id):
            raise RestartedError("the server has restarted since this request was made, and ignored it")

        key = None if params.request_key is None else f"{member.name}:{params.request_key}"
        fingerprint = _fingerprint(name, params, frames)
        known = None if key is None else self._memory.find(key, fingerprint)
        if known is not None and known.answer is not None:
            return known.answer
        entry = known or (Entry(fingerprint) if key is None else self._memory.begin(key, fingerprint))
        entry.add_caller(caller)
        if known is None:
            who = f"{params.user} (local)" if member is LOCAL and params.user else member.name
            self._carry_out(name, params, frames, who, key, entry)
        return None

    def _carry_out(
        self,
        name: str,
        params: requests.Command,
        frames: list[bytes],
        who: str,
        key: str | None,
        entry: Entry,
    ) -> None:
        is_recorded = requests.METHODS[name].needs_operator and name != "renew"

        def done(answer: wire.Answer) -> None:
            if answer.is_error and is_recorded:
                self._journal.record(who, name, error=answer.content()["message"])
            if key is not None and (not is_recorded or (answer.is_error and name == "submit")):
                # A reading can be made again, and a refused submission put right under the same key.
                self._memory.forget(key)
            elif key is not None:
                self._memory.finish(entry, answer)
            callers, entry.callers = entry.callers, []
            for caller in callers:
                self._reply(caller, answer)

        if is_recorded:
            arguments = {key: value for key, value in params.arguments().items() if key != "surface_m"}
            self._journal.record(who, name, params=arguments)
        try:
            self._service.command(name, params, Call(who, key, frames, done))
        except Exception as error:
            done(wire.Answer.of_error(error))
            if not isinstance(error, LabctlError):
                logging.getLogger(__name__).exception("`%s` met a fault", name)


def _validate(name: str, model: type[requests.Query], params: dict[str, object]) -> requests.Query:
    try:
        return model.model_validate(params)
    except ValidationError as error:
        problems = (f"{str(item['loc'][0])[:80]}: {item['msg']}" for item in error.errors()[:3])
        own = [key for key in model.model_fields if key not in requests.Command.model_fields]
        raise InputError(f"{name}: {'; '.join(problems)}. It takes: {', '.join(own) or 'nothing'}") from None


def _fingerprint(name: str, params: requests.Command, frames: list[bytes]) -> bytes:
    text = json.dumps([name, params.arguments()], sort_keys=True).encode()
    return hashlib.blake2b(b"".join([text, *frames]), digest_size=16).digest()
