"""Serves the page and the state that it polls. Only the alignment page may also send requests."""

import contextlib
import re
import threading
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any

from labctl.errors import InputError, LabctlError
from labctl.remote import wire
from labctl.remote.client.client import Client
from labctl.remote.view.pictures import hole_outline, log_picture, signed_picture
from labctl.system import own_port

_FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/drawing.js": ("drawing.js", "text/javascript"),
    "/page.js": ("page.js", "text/javascript"),
}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; frame-ancestors 'none'"
)


def server_state(client: Client) -> dict[str, Any]:
    status, jobs, snapshot = client.status(), client.queue(), client.snapshot()
    frame = snapshot["frame"]
    if frame is not None:
        frame = {**frame, "counts": log_picture(frame["counts"])}
    surfaces_m = {"mirror": snapshot["surface_m"], "second_mirror": snapshot.get("second_surface_m")}
    return {
        "status": status,
        "queue": jobs,
        "frame": frame,
        "hole": hole_outline(snapshot["hole_pixels"], snapshot["detector_shape"]),
        "surfaces_nm": {
            role: signed_picture(1e9 * each_m) for role, each_m in surfaces_m.items() if each_m is not None
        },
        **{key: snapshot[key] for key in ("devices", "contrasts", "log")},
    }


class PageServer(ThreadingHTTPServer):
    allow_reuse_address = False

    def __init__(self, port: int) -> None:
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot serve on port {port}: {error.strerror}; choose another --port"
            ) from None
        self.url = f"http://127.0.0.1:{self.server_port}/"
        self._describe: Callable[[], dict[str, Any]] = dict
        self.ask: Callable[[bytes], str] | None = None
        self._fresh_s = 0.0
        self._lock = threading.Lock()
        self._state = b""
        self._stale_s = 0.0

    def server_bind(self) -> None:
        own_port(self.socket)
        super().server_bind()

    @contextlib.contextmanager
    def showing(
        self,
        describe: Callable[[], dict[str, Any]],
        fresh_s: float = 0.4,
        ask: Callable[[bytes], str] | None = None,
    ) -> Iterator[None]:
        """Serve in the background. However many tabs are open, `describe` is called once in `fresh_s`."""
        self._describe, self._fresh_s, self.ask = describe, fresh_s, ask
        threading.Thread(target=self.serve_forever, args=(0.05,), name="page server", daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()

    def state(self) -> bytes:
        with self._lock:
            if time.monotonic() >= self._stale_s:
                try:
                    self._state = wire.dumps(self._describe())
                except LabctlError as error:
                    self._state = wire.dumps({"error": str(error)})
                self._stale_s = time.monotonic() + self._fresh_s
            return self._state


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 10

    def _is_to_this_computer(self) -> bool:
        # A web site can point its own name at 127.0.0.1, and would then pass for the page.
        return self.headers.get("Host", "").partition(":")[0] in ("127.0.0.1", "localhost")

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if self.server.ask is None:
            self.send_error(HTTPStatus.NOT_IMPLEMENTED, "This page only shows")
        # A browser names the page that sent a request, and lets no script change that.
        elif not (self._is_to_this_computer() and self.headers["Origin"] == f"http://{self.headers['Host']}"):
            self.send_error(HTTPStatus.FORBIDDEN, f"Use the page at {self.server.url}")
        elif self.path != "/request" or not re.fullmatch("[0-9]{1,3}", length):
            self.send_error(HTTPStatus.BAD_REQUEST)
        else:
            try:
                answer = {"done": self.server.ask(self.rfile.read(int(length)))}
            except LabctlError as refusal:
                answer = {"error": str(refusal)}
            self._send(wire.dumps(answer), "application/json")

    def do_GET(self) -> None:
        if not self._is_to_this_computer():
            self.send_error(HTTPStatus.FORBIDDEN, f"Open {self.server.url}")
        elif self.path == "/state.json":
            self._send(self.server.state(), "application/json")
        elif self.path in _FILES:
            name, kind = _FILES[self.path]
            self._send(files(__package__).joinpath(name).read_bytes(), kind)
        elif self.path == "/favicon.ico":
            self._send(b"", "image/x-icon")
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def log_message(self, format: str, *args: Any) -> None:
        """The page polls all night."""

    def _send(self, content: bytes, kind: str) -> None:
        with contextlib.suppress(ConnectionError):
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(content)))
            self.send_header("Content-Security-Policy", _POLICY)
            self.send_header("X-Content-Type-Options", "nosniff")
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            self.wfile.write(content)
