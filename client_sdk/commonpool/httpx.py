"""Transports for httpx and httpx2 that acquire before each request, and pause at a refusal."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

from commonpool._base import checks
from commonpool._base.clock import monotonic
from commonpool._http import internals, libraries
from commonpool._http.gate import LimiterGate
from commonpool._http.senders import Senders
from commonpool._limiter.limiter import BaseLimiter
from commonpool._limiter.permits import Amounts

__all__ = ["AsyncTransport", "Transport"]


class _Limited:
    _client_class: ClassVar[str]

    def __init__(
        self,
        limiter: BaseLimiter,
        amounts: Amounts | Callable[[Any], Amounts] = None,
        *,
        timeout: float | None = None,
        longest_pause: float = 300.0,
        transport: Any = None,
    ) -> None:
        self._gate = LimiterGate(limiter, longest_pause)
        self._amounts, self._timeout = amounts, checks.seconds(timeout)
        self._senders = Senders(self._client_class, transport)
        internals.cover_proxies()

    def _amounts_for(self, request: Any) -> Amounts:
        return self._amounts(request) if callable(self._amounts) else self._amounts

    def _commonpool_cover(self, proxy: Any) -> Self:
        """A copy that sends through a client's proxy. See `internals.cover_proxies`."""
        twin = copy.copy(self)
        inner = self._senders.given
        # Transports may be nested, one for each pool, and every one of them still applies.
        sender = inner._commonpool_cover(proxy) if isinstance(inner, _Limited) else proxy
        twin._senders = Senders(self._client_class, sender)
        return twin


class Transport(_Limited, libraries.Base):
    """For `Client(transport=...)` in httpx or httpx2. A refusal reaches the caller, unretried.

    `amounts` is what `acquire` takes, or a function that gives it for a request. `transport` does
    the sending, and is where TLS and connection settings go. Without it, the environment's proxy
    variables apply.
    """

    _client_class = "Client"

    def handle_request(self, request: Any) -> Any:
        sender = self._senders.choose(request)
        self._gate.acquire(self._amounts_for(request), self._timeout)
        sent = monotonic()
        response = sender.handle_request(request)
        self._gate.heed(response, sent)
        return response

    def close(self) -> None:
        for sender in self._senders.to_close():
            sender.close()


class AsyncTransport(_Limited, libraries.AsyncBase):
    """The same for `AsyncClient`."""

    _client_class = "AsyncClient"

    async def handle_async_request(self, request: Any) -> Any:
        sender = self._senders.choose(request)
        await self._gate.acquire_async(self._amounts_for(request), self._timeout)
        sent = monotonic()
        response = await sender.handle_async_request(request)
        self._gate.heed(response, sent)
        return response

    async def aclose(self) -> None:
        for sender in self._senders.to_close():
            await sender.aclose()
