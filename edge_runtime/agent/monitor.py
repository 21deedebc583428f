"""The health endpoint and Prometheus metrics, over HTTP."""

import json
import logging
import re
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from typing import Any

from msgspec import Struct

from edge_runtime.agent.endpoint import host_and_port
from edge_runtime.errors import MorfError

log = logging.getLogger(__name__)

# Each site's `status`, with `turned`: when its loop last went round, by the monotonic clock.
Snapshot = Mapping[str, Mapping[str, Any]]

STALL_SECONDS = 60
CLIENTS = 16


class MetricsConfig(Struct, frozen=True, forbid_unknown_fields=True):
    listen: str | int = ""

    @property
    def address(self) -> tuple[str, int] | None:
        """None if nothing is to be served. A port alone is on loopback."""
        if self.listen == "":
            return None
        found = re.fullmatch(r"(?:\[([\w:.%]+)\]:|([\w.-]*):)?(\d{1,5})", str(self.listen), re.ASCII)
        if not found or int(found[3]) > 65535:
            raise MorfError(f"Metrics cannot be served on {self.listen!r}. Give PORT or HOST:PORT.")
        return found[1] or found[2] or "127.0.0.1", int(found[3])


def condition(status: Mapping[str, Any]) -> str:
    """A site's state, unless its loop has stopped going round, when that state is only its last word."""
    turned = status.get("turned")
    return "stalled" if turned is not None and time.monotonic() - turned > STALL_SECONDS else status["state"]


def health(sites: Snapshot) -> dict[str, Any]:
    report = {name: {"state": condition(s), "problem": s.get("problem")} for name, s in sites.items()}
    return {
        "healthy": all(site["state"] == "online" and not site["problem"] for site in report.values()),
        "live": all(site["state"] != "stalled" for site in report.values()),
        "sites": report,
    }


class Handler(BaseHTTPRequestHandler):
    server: "Server"
    timeout = 5

    def do_GET(self) -> None:
        route, kind = self.path.partition("?")[0], "application/json"
        if route == "/metrics":
            code, (body, kind) = 200, self.server.metrics()
        elif verdict := {"/health": "healthy", "/health/live": "live"}.get(route):
            report = health(self.server.snapshot())
            code, body = 200 if report[verdict] else 503, json.dumps(report).encode() + b"\n"
        else:
            code, body, kind = 404, b"Try /metrics, /health or /health/live.\n", "text/plain"
        self.send_response(code)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "morf"

    def log_message(self, format: str, *arguments: Any) -> None:
        log.debug(format, *arguments)


class Server(socketserver.ThreadingTCPServer):
    """At most `CLIENTS` threads, so that idle connections cannot use up the agent's memory."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = CLIENTS

    def __init__(self, address: tuple[str, int], snapshot: Callable[[], Snapshot]) -> None:
        from edge_runtime.agent.metrics import exposition

        self.snapshot, self.metrics = snapshot, exposition(snapshot)
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self._places = threading.Semaphore(CLIENTS)
        super().__init__(address, Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError:
            pass  # the client went away
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.exception("A request for metrics or health failed.")


@contextmanager
def monitoring(config: MetricsConfig, snapshot: Callable[[], Snapshot]) -> Iterator[str | None]:
    """Serve for the length of the block, which gets the URL."""
    if (address := config.address) is None:
        yield None
        return
    try:
        server = Server(address, snapshot)
    except OSError as error:
        raise MorfError(
            f"Metrics cannot be served on {host_and_port(*address)}: {error.strerror}. "
            "Change metrics.listen or --metrics."
        ) from error
    with server:
        threading.Thread(target=server.serve_forever, args=[0.25], name="morf-metrics", daemon=True).start()
        url = f"http://{host_and_port(address[0], server.server_address[1])}"
        log.info("Metrics are at %s/metrics, and health at /health.", url)
        try:
            yield url
        finally:
            server.shutdown()
