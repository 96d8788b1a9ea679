"""An HTTP server on loopback that answers as a test tells it to. It also stands in for a proxy."""

import contextlib
import json
import socket
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Reply:
    """Each piece is bytes to send, an event to wait for, or None to drop the connection."""

    pieces: list = field(default_factory=list)
    status: int = 200
    headers: dict = field(default_factory=dict)
    #: An event to wait for before the status is sent.
    after: threading.Event | None = None


def json_reply(value, status=200, headers=None):
    headers = {"content-type": "application/json", **(headers or {})}
    return Reply([json.dumps(value).encode()], status, headers)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        reply = self.server.reply
        self.server.calls.append((self.path, body))
        self.close_connection = True
        if reply.after:
            reply.after.wait(60)
        with contextlib.suppress(ConnectionError):
            self.send_response_only(reply.status)
            framing = {"transfer-encoding": "chunked", "connection": "close"}
            for name, value in (reply.headers | framing).items():
                self.send_header(name, value)
            self.end_headers()
            for piece in [*reply.pieces, b""]:
                if piece is None:
                    return
                if isinstance(piece, threading.Event):
                    piece.wait(60)
                else:
                    self.wfile.write(b"%x\r\n%s\r\n" % (len(piece), piece))

    do_POST = do_GET


@contextlib.contextmanager
def serving():
    """The server has a `url`, the next `reply`, the `calls` so far, and an event for `the_end`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.reply, server.calls, server.the_end = Reply(), [], threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.the_end.set()
            server.shutdown()


@contextlib.contextmanager
def refusing():
    """The URL of a port of our own that refuses connections."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{bound.getsockname()[1]}"
