"""An HTTP server on a bound socket, which no caller can tie up by being slow."""

import asyncio
import contextlib
import logging
import math
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from http import HTTPStatus

from aiohttp import web
from aiohttp.http import HttpProcessingError

from commonpool._base.clock import monotonic
from commonpool._inputs import limits
from commonpool_broker.server.http.problems import Problem

_log = logging.getLogger(__name__)
Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

# Longer than load balancers keep an idle connection, so that they are the ones to close it.
_KEEP_ALIVE = 620.0
# After an early refusal the rest of the body is read for this long, so the caller gets the answer.
_LINGER = 2.0
_SWEEP, _LAST_ANSWERS = 0.25, 0.5
_LATE = Problem(
    HTTPStatus.REQUEST_TIMEOUT, f"the request did not arrive within {limits.HTTP_ARRIVAL:g} s"
)
_CROWDED = Problem(
    HTTPStatus.SERVICE_UNAVAILABLE,
    f"this replica is at its limit of {limits.HTTP_CONNECTIONS:,} connections",
    {"Retry-After": "1"},
)


class _Connection(web.RequestHandler):
    """aiohttp has no limit on the time that a request takes to arrive, so this adds one."""

    def __init__(self, listener: "_Listener") -> None:
        super().__init__(
            listener.server,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=_KEEP_ALIVE,
            lingering_time=_LINGER,
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
        )
        self._listener = listener
        #: By when the request that has begun must have arrived.
        self.due = math.inf
        self.is_answering = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._listener.connections += 1
        if self._listener.connections > limits.HTTP_CONNECTIONS:
            self.refuse(_CROWDED)
        else:
            self._expect()

    def connection_lost(self, exc: BaseException | None) -> None:
        self._listener.connections -= 1
        self._listener.arriving.discard(self)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if data and self.due == math.inf and not self.is_answering:
            self._expect()
        super().data_received(data)

    def refuse(self, problem: Problem) -> None:
        """Answers although no request has been read, and closes."""
        if self.transport is not None:
            self.transport.write(problem.on_the_wire())
        self.force_close()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        if status == HTTPStatus.BAD_REQUEST:
            # aiohttp's message quotes the request, which may have a token in it.
            detail = (
                "this is not HTTP/1.1, or it has a line over 8,190 bytes or too many headers; "
                "gRPC has another port"
            )
        else:
            _log.error("an HTTP request failed", exc_info=exc)
            detail = "the broker failed while it handled this request; its log has the details"
        response = Problem(HTTPStatus(status), detail).response()
        response.force_close()
        return response

    def _expect(self) -> None:
        self.due = monotonic() + limits.HTTP_ARRIVAL
        self._listener.arriving.add(self)


class _Listener:
    def __init__(self, handler: Handler, tls: Callable[[], ssl.SSLContext] | None) -> None:
        self.server = web.Server(self._answer, handler_cancellation=True)
        self.connections = 0
        self.arriving: set[_Connection] = set()
        self._handler, self._tls = handler, tls
        self._handshakes: set[asyncio.Task[None]] = set()

    async def accept(self, bound: socket.socket) -> None:
        """Accepts by hand, so that each connection gets the certificate of the moment."""
        loop = asyncio.get_running_loop()
        while True:
            try:
                accepted, _ = await loop.sock_accept(bound)
            except OSError as error:
                _log.warning("cannot accept an HTTP connection: %s", error)
                await asyncio.sleep(_SWEEP)
                continue
            if len(self._handshakes) >= limits.HTTP_CONNECTIONS:
                accepted.close()
                continue
            task = loop.create_task(self._connect(accepted))
            self._handshakes.add(task)
            task.add_done_callback(self._handshakes.discard)

    async def sweep(self) -> None:
        while True:
            before = monotonic()
            await asyncio.sleep(_SWEEP)
            # If it was this process that stood still, the requests are waiting to be read.
            for connection in [each for each in self.arriving if each.due < before]:
                self.arriving.discard(connection)
                connection.refuse(_LATE)

    async def close(self) -> None:
        for task in self._handshakes:
            task.cancel()
        self.server.pre_shutdown()
        await self.server.shutdown(_LAST_ANSWERS)

    async def _connect(self, accepted: socket.socket) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: _Connection(self),
                accepted,
                ssl=self._tls() if self._tls else None,
                ssl_handshake_timeout=limits.HTTP_ARRIVAL if self._tls else None,
            )
        except OSError as error:
            _log.debug("an HTTP connection ended in its handshake: %r", error)

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = request.protocol
        assert isinstance(connection, _Connection)
        self.arriving.discard(connection)
        connection.due, connection.is_answering = math.inf, True
        try:
            response = await self._handler(request)
        except Problem as problem:
            response = problem.response()
        finally:
            connection.is_answering = False
        if not request.content.is_eof():
            response.force_close()
        return response


async def read_body(request: web.BaseRequest) -> bytes:
    """The request's body. Raises Problem if it is too large, too slow or broken."""
    content, most, body = request.content, limits.HTTP_BODY_BYTES, b""
    try:
        if content.is_eof():
            body = content.read_nowait()
        elif (request.content_length or 0) <= most:
            if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
                request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            async with asyncio.timeout(limits.HTTP_ARRIVAL):
                while len(body) <= most and (part := await content.readany()):
                    body += part
    except TimeoutError:
        raise Problem(_LATE.status, _LATE.detail) from None
    except (web.RequestPayloadError, HttpProcessingError):
        raise Problem(HTTPStatus.BAD_REQUEST, "the body's chunks are broken") from None
    if max(len(body), request.content_length or 0) > most:
        raise Problem(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body is over {most:,} bytes")
    return body


@contextlib.asynccontextmanager
async def serve(
    bound: socket.socket, handler: Handler, tls: Callable[[], ssl.SSLContext] | None = None
) -> AsyncIterator[None]:
    """Serves until the block ends. The handler may raise Problem, and a hang-up cancels it."""
    listener = _Listener(handler, tls)
    bound.setblocking(False)
    bound.listen(socket.SOMAXCONN)
    tasks = [asyncio.create_task(job) for job in (listener.accept(bound), listener.sweep())]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        bound.close()
        await listener.close()
