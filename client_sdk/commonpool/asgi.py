"""Middleware that limits the requests to an ASGI app, such as one of Starlette or FastAPI."""

import contextlib
import hashlib
import inspect
import ipaddress
import json
import logging
import math
from collections.abc import Awaitable, Callable, MutableMapping
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

from commonpool._base import checks
from commonpool._base.errors import UnavailableError, UsageError
from commonpool._limiter.call import checked_timeout
from commonpool._limiter.decision import Decision
from commonpool._limiter.limiter import BaseLimiter
from commonpool._limiter.permits import Amounts

__all__ = ["RateLimitMiddleware"]

_Scope = MutableMapping[str, Any]
_Receive = Callable[[], Awaitable[MutableMapping[str, Any]]]
_Send = Callable[[MutableMapping[str, Any]], Awaitable[None]]
_Key = str | bytes | None
_Headers = dict[str, str]

_log = logging.getLogger("commonpool")
# Requests with no key share this one, so that leaving a key out is no way around the limit.
_NO_KEY = "-"
_LONGEST_KEY = 1024
# The wait to advise when no permit is in sight, as at a capacity of 0.
_NO_END = 60
# The largest integer that a structured header can hold.
_LARGEST = 999_999_999_999_999


def _client_address(scope: _Scope) -> str | None:
    """The client's IP address. One IPv6 client can use a whole /64, so that counts as one."""
    host: str | None = (scope.get("client") or [None])[0]
    try:
        address = ipaddress.IPv6Address(host or "")
    except ValueError:
        return host
    return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))


class RateLimitMiddleware:
    """Takes `amounts` for each request, or answers 429. In an outage a refusal is a 503.

    `amounts` is what `check` takes, or a function that gives it for an ASGI scope. A request whose
    amounts are 0 passes unchecked. `key` is a plain or async function that gives the scope's key,
    by default the client's address. With `key=None` only the pool's own limits apply.
    `timeout` is as for `check`.
    """

    def __init__(
        self,
        app: Callable[[_Scope, _Receive, _Send], Awaitable[None]],
        limiter: BaseLimiter,
        amounts: Amounts | Callable[[_Scope], Amounts] = None,
        *,
        key: Callable[[_Scope], _Key | Awaitable[_Key]] | None = _client_address,
        timeout: float | None = None,
    ) -> None:
        if not isinstance(limiter, BaseLimiter):
            raise UsageError("the middleware takes a limiter; pass limiter=client.limiter(pool)")
        if key is not None:
            checks.function(key, "the middleware's key")
        self._app, self._limiter, self._amounts, self._key = app, limiter, amounts, key
        checked_timeout(timeout)
        self._timeout, self._warned = timeout, False

    async def __call__(self, scope: _Scope, receive: _Receive, send: _Send) -> None:
        if scope["type"] in ("http", "websocket") and not (decision := await self._decide(scope)):
            await _refuse(scope, receive, send, decision)
        else:
            await self._app(scope, receive, send)

    async def _decide(self, scope: _Scope) -> Decision:
        amounts = self._amounts(scope) if callable(self._amounts) else self._amounts
        if amounts == 0:
            return Decision(True, 0.0, {})
        key = None
        if self._key is not None:
            chosen = self._key(scope)
            key = _fit(await chosen if inspect.isawaitable(chosen) else chosen)
        try:
            return await self._limiter._check_async(amounts, key, self._timeout)
        except UnavailableError as error:
            if not self._warned:
                self._warned = True
                _log.warning("requests get 503 until the limiter has joined: %s", error)
            return Decision(False, 1.0, {}, "unavailable")


def _fit(key: object) -> str:
    """A key that the limiter takes. Clients choose keys, so no text or bytes may be an error."""
    if not isinstance(key, str | bytes | None):
        raise UsageError(
            f"the middleware's key function gave {type(key).__name__}; return str, bytes or None"
        )
    if not key:
        return _NO_KEY
    data = key if isinstance(key, bytes) else key.encode(errors="surrogatepass")
    if len(data) <= _LONGEST_KEY:
        with contextlib.suppress(UnicodeError):
            return data.decode()
    return f"sha256:{hashlib.sha256(data).hexdigest()}"


def _limit_headers(decision: Decision) -> _Headers:
    """`Retry-After`, and the IETF draft's `RateLimit` with an item for each resource."""
    wait = decision.retry_after
    seconds = _NO_END if wait > _LARGEST else max(math.ceil(wait), 1)
    # A header is ASCII, and a resource's name need not be.
    items = (
        f'"{quote(name)}";r={int(min(max(left, 0), _LARGEST))};t={seconds}'
        for name, left in decision.remaining.items()
    )
    return {"retry-after": str(seconds), "ratelimit": ", ".join(items)}


async def _refuse(scope: _Scope, receive: _Receive, send: _Send, decision: Decision) -> None:
    kind = "http.response"
    if scope["type"] == "websocket":
        if (await receive())["type"] != "websocket.connect":
            return
        kind = "websocket.http.response"
        if kind not in (scope.get("extensions") or {}):
            # This server cannot send our response. It answers a close before the accept with 403.
            await send({"type": "websocket.close"})
            return
    status, headers = HTTPStatus.SERVICE_UNAVAILABLE, {"retry-after": "1"}
    if decision.reason != "unavailable":
        status, headers = HTTPStatus.TOO_MANY_REQUESTS, _limit_headers(decision)
    problem = {
        "type": "about:blank",
        "title": status.phrase,
        "status": status.value,
        "reason": decision.reason,
        "resource": decision.resource,
        "limit": decision.limit,
    }
    body = f"{json.dumps(problem)}\n".encode()
    headers |= {"content-type": "application/problem+json", "content-length": str(len(body))}
    encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
    await send({"type": f"{kind}.start", "status": status.value, "headers": encoded})
    await send({"type": f"{kind}.body", "body": body})
