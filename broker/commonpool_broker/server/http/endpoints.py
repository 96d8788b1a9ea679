"""/metrics, /healthz and /readyz. They are served from threads and answered from the event loop."""

import asyncio
import contextlib
import logging
import socket
import socketserver
import sys
import threading
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, Protocol

_log = logging.getLogger(__name__)
_PATIENCE = 10.0
# prometheus-client has no one name for this format in all the versions that we support.
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Answers(Protocol):
    """What the endpoints ask of the broker."""

    def unhealthy(self) -> str | None:
        """Why the process needs a restart, if it does."""

    def unready(self) -> str | None:
        """Why clients should go elsewhere, if they should."""

    async def metrics(self) -> bytes:
        """The metrics, in Prometheus's text format."""


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    answers: Answers
    loop: asyncio.AbstractEventLoop

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A scraper that hangs up is not worth a traceback, and anything else is."""
        if isinstance(error := sys.exception(), OSError):
            _log.debug("an HTTP request ended early: %s", error)
        else:
            _log.exception("an HTTP request failed")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _PATIENCE

    def do_GET(self) -> None:
        self.wfile.write(self._answer())

    def do_HEAD(self) -> None:
        self._answer()

    def log_message(self, format: str, *args: Any) -> None:
        """Probes come every few seconds, and would drown the log."""

    def _answer(self) -> bytes:
        path = self.path.partition("?")[0]
        asked = asyncio.run_coroutine_threadsafe(self._route(path), self.server.loop)
        try:
            status, body = asked.result(_PATIENCE)
        except TimeoutError:
            asked.cancel()
            status, body = HTTPStatus.SERVICE_UNAVAILABLE, b"the event loop is not answering\n"
        self.send_response(status)
        kind = _METRICS_TYPE if path == "/metrics" else "text/plain; charset=utf-8"
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return body

    async def _route(self, path: str) -> tuple[HTTPStatus, bytes]:
        if path == "/metrics":
            return HTTPStatus.OK, await self.server.answers.metrics()
        if path not in ("/healthz", "/readyz"):
            return HTTPStatus.NOT_FOUND, b"try /metrics, /healthz or /readyz\n"
        answers = self.server.answers
        if why := answers.unready() if path == "/readyz" else answers.unhealthy():
            return HTTPStatus.SERVICE_UNAVAILABLE, f"{why}\n".encode()
        return HTTPStatus.OK, b"ok\n"


@contextlib.contextmanager
def serve_web(listener: socket.socket, answers: Answers) -> Iterator[None]:
    """Serves on a bound socket until the block ends."""
    server = _Server(listener.getsockname()[:2], _Handler, bind_and_activate=False)
    server.socket.close()
    server.socket, server.answers, server.loop = listener, answers, asyncio.get_running_loop()
    threading.Thread(target=server.serve_forever, args=(0.1,), name="web", daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
