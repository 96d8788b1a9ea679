"""Transports for httpx that acquire before each request, and report a 429 to `throttled`."""

import contextlib
import re
from collections.abc import Callable
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

from commonpool._base import checks
from commonpool._base.clock import monotonic
from commonpool._base.errors import CommonpoolError, UsageError
from commonpool._limiter.limiter import BaseLimiter
from commonpool._limiter.permits import Amounts

try:
    import httpx
except ImportError as error:
    raise ImportError("commonpool.httpx needs httpx; install the [httpx] extra") from error

__all__ = ["AsyncTransport", "Transport"]

# The pause after a 429 that does not say how long to wait.
_DEFAULT_PAUSE = 1.0


class _Gate:
    def __init__(
        self,
        limiter: BaseLimiter,
        amounts: Amounts | Callable[[httpx.Request], Amounts],
        timeout: float | None,
        longest_pause: float,
    ) -> None:
        if not isinstance(limiter, BaseLimiter):
            raise UsageError("a transport takes a limiter; pass client.limiter(pool)")
        self.limiter = limiter
        self.timeout = checks.seconds(timeout)
        self._amounts = amounts
        self._longest_pause = checks.number(longest_pause, "longest_pause")

    def amounts(self, request: httpx.Request) -> Amounts:
        return self._amounts(request) if callable(self._amounts) else self._amounts

    def heed(self, response: httpx.Response, sent: float) -> httpx.Response:
        if response.status_code != httpx.codes.TOO_MANY_REQUESTS:
            return response
        seconds = min(_retry_after(response.headers), self._longest_pause)
        holder, now = self.limiter._holder, monotonic()
        if holder.refusals.is_late(sent, now):
            holder.rest(seconds, now)
        else:
            # If the limiter has ended meanwhile, the next request raises the error. This request
            # already has a response, so return it.
            with contextlib.suppress(CommonpoolError):
                self.limiter.throttled(seconds)
        return response


class Transport(httpx.BaseTransport):
    """For `httpx.Client(transport=...)`. A 429 reaches the caller, and is not sent again.

    `amounts` is what `acquire` takes, or a function that gives it for a request. `transport` does
    the sending, and is where TLS, proxy and connection settings go.
    """

    def __init__(
        self,
        limiter: BaseLimiter,
        amounts: Amounts | Callable[[httpx.Request], Amounts] = None,
        *,
        timeout: float | None = None,
        longest_pause: float = 300.0,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        self._gate = _Gate(limiter, amounts, timeout, longest_pause)
        self._transport = transport or httpx.HTTPTransport()

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        gate = self._gate
        gate.limiter._acquire(gate.amounts(request), gate.timeout)
        sent = monotonic()
        return gate.heed(self._transport.handle_request(request), sent)

    def close(self) -> None:
        self._transport.close()


class AsyncTransport(httpx.AsyncBaseTransport):
    """The same for `httpx.AsyncClient`."""

    def __init__(
        self,
        limiter: BaseLimiter,
        amounts: Amounts | Callable[[httpx.Request], Amounts] = None,
        *,
        timeout: float | None = None,
        longest_pause: float = 300.0,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        self._gate = _Gate(limiter, amounts, timeout, longest_pause)
        self._transport = transport or httpx.AsyncHTTPTransport()

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        gate = self._gate
        await gate.limiter._acquire_async(gate.amounts(request), gate.timeout)
        sent = monotonic()
        return gate.heed(await self._transport.handle_async_request(request), sent)

    async def aclose(self) -> None:
        await self._transport.aclose()


def _retry_after(headers: httpx.Headers) -> float:
    """The seconds to wait, from Retry-After.

    If that header is a date, it is compared with the server's own Date header, since clocks differ.
    """
    text = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", text):
        return float(text)
    if (until := _date(text)) is None:
        return _DEFAULT_PAUSE
    now = _date(headers.get("Date", "")) or datetime.now(UTC)
    return max((until - now).total_seconds(), 0.0)


def _date(text: str) -> datetime | None:
    try:
        date = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)
