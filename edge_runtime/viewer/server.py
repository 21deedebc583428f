"""The page's HTTP server. Its routes serve the page alone, and may change with it."""

import socket
import socketserver
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import parse_qsl, urlsplit

import msgspec

from edge_runtime.agent.endpoint import host_and_port, is_loopback
from edge_runtime.errors import MorfError
from edge_runtime.viewer.board import Board

TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
FILES = {f"/{path.name}": path for path in Path(__file__).with_name("static").iterdir()}
FILES["/"] = FILES["/index.html"]
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}
LONGEST_ORDER = 1024  # bytes


class Demo(Protocol):
    """What a simulation adds to the page. Without one, the server has no route that changes anything."""

    def state(self, events: list[float], marks: list[float]) -> dict[str, Any]:
        """Its part of the page, with the truth at the times of the probes' `events` and the timeline's."""

    def truth(self, event: str, channel: str) -> dict[str, Any]:
        """What to add to one channel's field."""

    def obey(self, order: bytes) -> None:
        """Act on a button, or raise ValueError."""


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True
    request_queue_size = 64

    def __init__(self, host: str, port: int, board: Board, demo: Demo | None) -> None:
        self.board, self.demo = board, demo
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), Handler)
        self.local = is_loopback(self.socket.getsockname()[0])

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a closed tab is no news
            super().handle_error(request, client_address)


class Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 30

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if not self._addressed_to_us():
            self.send_error(HTTPStatus.FORBIDDEN, "Open this page as localhost or 127.0.0.1")
        elif path in FILES:
            self._send(FILES[path].read_bytes(), f"{TYPES[FILES[path].suffix]}; charset=utf-8")
        elif self.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
            self.send_error(HTTPStatus.FORBIDDEN, "Only the page itself may ask")
        elif (answer := self._answer(path, dict(parse_qsl(query)))) is None:
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            self._send(msgspec.json.encode(answer))

    def do_POST(self) -> None:
        if self.server.demo is None or self.path != "/api/demo":
            self.send_error(HTTPStatus.NOT_FOUND)
        elif not self._addressed_to_us() or self.headers["Origin"] != f"http://{self.headers['Host']}":
            self.send_error(HTTPStatus.FORBIDDEN, "Only the demo's own page may press its buttons")
        else:
            try:
                if not 0 < (length := int(self.headers.get("Content-Length", 0))) <= LONGEST_ORDER:
                    raise ValueError(length)
                self.server.demo.obey(self.rfile.read(length))
            except ValueError:
                self.send_error(HTTPStatus.BAD_REQUEST)
            else:
                self._send(b"{}")

    def log_message(self, format: str, *args: Any) -> None:
        """Keep quiet: an open page asks several times a second."""

    def _answer(self, path: str, query: dict[str, str]) -> dict[str, Any] | None:
        board, demo = self.server.board, self.server.demo
        site, channel, first = query.get("site", ""), query.get("channel", ""), query.get("probe", "")
        if path == "/api/state":
            state = board.state(site, channel, int(first[:9]) if first.isdecimal() else 0)
            if demo and (shown := state["site"]):
                state["demo"] = demo.state(shown["probes"]["time"], shown["timeline"]["time"])
            return state
        if path == "/api/shape":
            return board.drawing(site)
        if path == "/api/field" and (field := board.field(site, channel)):
            return field | (demo.truth(field["id"], channel) if demo else {})
        return None

    def _addressed_to_us(self) -> bool:
        """Another site can point its own name at 127.0.0.1, and would then count as the page's origin."""
        try:
            return not self.server.local or is_loopback(urlsplit(f"//{self.headers['Host']}").hostname or "")
        except ValueError:
            return False

    def _send(self, body: bytes, kind: str = "application/json") -> None:
        self.send_response(HTTPStatus.OK)
        for name, value in (HEADERS | {"Content-Type": kind, "Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def serving(board: Board, host: str, port: int, demo: Demo | None = None) -> Iterator[str]:
    """The page's address, served on threads of its own for the length of a `with` block."""
    try:
        server = Server(host, port, board, demo)
    except (OSError, TypeError) as error:  # a TypeError is a name that cannot be encoded
        reason = getattr(error, "strerror", None) or error
        raise MorfError(f"The page cannot be served on {host}:{port}: {reason}. Choose another.") from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="morf-page", daemon=True).start()
        try:
            yield f"http://{host_and_port(host, server.socket.getsockname()[1])}/"
        finally:
            server.shutdown()
