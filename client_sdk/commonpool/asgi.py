"""Middleware that limits the requests to an ASGI app, such as one of Starlette or FastAPI."""

import contextlib
import hashlib
import ipaddress
import json
import logging
import math
import re
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from http import HTTPStatus
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

from commonpool._base import checks
from commonpool._base.customers import Customer, checked_plan, in_scope
from commonpool._base.errors import UnavailableError, UsageError
from commonpool._inputs.limits import KEY_BYTES
from commonpool._limiter.call import Call, checked_timeout
from commonpool._limiter.decision import Decision, tightest_usage
from commonpool._limiter.limiter import BaseLimiter
from commonpool._limiter.permits import Amounts, Permits
from commonpool._model.quota_text import parse_limit

__all__ = ["RateLimitMiddleware"]

_Scope = MutableMapping[str, Any]
_Receive = Callable[[], Awaitable[MutableMapping[str, Any]]]
_Send = Callable[[MutableMapping[str, Any]], Awaitable[None]]
_Key = str | bytes | None
_Headers = dict[str, str]
_Amounts = Amounts | Callable[[_Scope], Amounts]
_Value = TypeVar("_Value")

_log = logging.getLogger("commonpool")
# Requests with no key share this one, so that leaving a key out is no way around the limit.
_NO_KEY = "-"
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


class _Route(NamedTuple):
    #: Empty means any.
    method: str
    path: re.Pattern[str]
    limiter: BaseLimiter
    amounts: _Amounts


class RateLimitMiddleware:
    """Takes `amounts` for each request, or answers 429. In an outage a refusal is a 503.

    `amounts` is what `check` takes, or a function that gives it for an ASGI scope. A request whose
    amounts are 0 passes unchecked, and so does a CORS preflight. `key` is a plain or async function
    that gives the scope's key, by default the client's address. With `key=None` only the pool's own
    limits apply. `plan` is a plan's name, or such a function that gives one or None. `timeout` is
    as for `check`.

    `routes` gives some requests other amounts, or another limiter that they take one of each from.
    The first that matches counts: "POST /login", "/items/{id}" or "/static/*".
    """

    def __init__(
        self,
        app: Callable[[_Scope, _Receive, _Send], Awaitable[None]],
        limiter: BaseLimiter,
        amounts: _Amounts = None,
        *,
        key: Callable[[_Scope], _Key | Awaitable[_Key]] | None = _client_address,
        plan: str | Callable[[_Scope], str | Awaitable[str | None] | None] | None = None,
        routes: Mapping[str, _Amounts | BaseLimiter] | None = None,
        timeout: float | None = None,
    ) -> None:
        if not isinstance(limiter, BaseLimiter):
            raise UsageError("the middleware takes a limiter; pass limiter=client.limiter(pool)")
        if key is not None:
            checks.function(key, "the middleware's key")
        elif plan is not None:
            raise UsageError("a plan limits a key; give the middleware a key too")
        if not isinstance(routes, Mapping | None):
            raise UsageError('give routes by pattern, as in routes={"POST /login": {"logins": 1}}')
        self._app, self._limiter, self._amounts, self._key = app, limiter, amounts, key
        self._plan = plan if callable(plan) else checked_plan(plan) or None
        self._routes = [_route(text, each, limiter) for text, each in (routes or {}).items()]
        checked_timeout(timeout)
        self._timeout, self._warned = timeout, False

    async def __call__(self, scope: _Scope, receive: _Receive, send: _Send) -> None:
        if scope["type"] not in ("http", "websocket") or _is_preflight(scope):
            await self._app(scope, receive, send)
            return
        decision, headers = await self._decide(scope)
        if decision:
            await self._app(scope, receive, _adding(headers, send) if headers else send)
        else:
            await _refuse(scope, receive, send, decision, headers)

    async def _decide(self, scope: _Scope) -> tuple[Decision, _Headers]:
        limiter, given = self._match(scope)
        if (amounts := given(scope) if callable(given) else given) == 0:
            return Decision(True, 0.0, {}), {}
        customer = in_scope()
        if self._key is not None:
            key, plan = _fit(await _result(self._key(scope))), self._plan
            plan = await _result(plan(scope)) if callable(plan) else plan
            # A route's own pool need not have the app's plans.
            customer = Customer(key, checked_plan(plan), 0, limiter is not self._limiter)
        call = Call(checked_timeout(self._timeout), explains=True, wants_usage=bool(customer.key))
        try:
            decision = await limiter._check_async(amounts, customer, self._timeout, call)
        except UnavailableError as error:
            if not self._warned:
                self._warned = True
                _log.warning("requests get 503 until the limiter has joined: %s", error)
            return Decision(False, 1.0, {}, "unavailable"), {}
        return decision, _limit_headers(decision, amounts, call, limiter._permits)

    def _match(self, scope: _Scope) -> tuple[BaseLimiter, _Amounts]:
        path, root = scope.get("path", ""), scope.get("root_path", "")
        if root and path.startswith(f"{root}/"):
            path = path.removeprefix(root)
        # Frameworks answer HEAD with the handler for GET.
        methods = {"", method := scope.get("method", "GET"), "GET" if method == "HEAD" else ""}
        for route in self._routes:
            if route.method in methods and route.path.fullmatch(path):
                return route.limiter, route.amounts
        return self._limiter, self._amounts


def _route(text: object, given: _Amounts | BaseLimiter, limiter: BaseLimiter) -> _Route:
    match = re.fullmatch(r"(?:([A-Z]+) +)?(/[^*\s]*)(\*?)", text) if isinstance(text, str) else None
    if match is None:
        raise UsageError(
            f"the route is {checks.shown(text)}; write a path, with a method first and a * last if "
            'you like, as in "POST /login", "/items/{id}" or "/static/*"'
        )
    method, path, rest = match.groups("")
    # Every second part is the inside of braces.
    parts = re.split(r"\{([^{}]*)\}", path if rest else path.removesuffix("/"))
    pattern = "".join(
        (".*" if part.endswith(":path") else "[^/]+") if n % 2 else re.escape(part)
        for n, part in enumerate(parts)
    )
    # Routers let a slash or a line feed follow the path, and neither may be a way round.
    compiled = re.compile(pattern + (".*" if rest else "/?\n?"), re.DOTALL)
    if isinstance(given, BaseLimiter):
        return _Route(method, compiled, given, None)
    return _Route(method, compiled, limiter, given)


def _is_preflight(scope: _Scope) -> bool:
    """A browser sends one by itself, with none of the caller's credentials."""
    if scope.get("method") != "OPTIONS":
        return False
    names = {name.lower() for name, _ in scope.get("headers", ())}
    return {b"origin", b"access-control-request-method"} <= names


async def _result(value: _Value | Awaitable[_Value]) -> _Value:
    return await value if isinstance(value, Awaitable) else value


def _fit(key: object) -> str:
    """A key that the limiter takes. Clients choose keys, so no text or bytes may be an error."""
    if not isinstance(key, str | bytes | None):
        raise UsageError(
            f"the middleware's key function gave {type(key).__name__}; return str, bytes or None"
        )
    if not key:
        return _NO_KEY
    data = key if isinstance(key, bytes) else key.encode(errors="surrogatepass")
    if len(data) <= KEY_BYTES:
        with contextlib.suppress(UnicodeError):
            return data.decode()
    return f"sha256:{hashlib.sha256(data).hexdigest()}"


def _limit_headers(decision: Decision, amounts: Amounts, call: Call, permits: Permits) -> _Headers:
    """The IETF draft's two fields, with an item for each limited resource, and `Retry-After`."""
    if decision.reason == "unavailable":
        return {}
    wait, items, policies = 0, [], []
    if not decision:
        wait = (
            _NO_END if decision.retry_after > _LARGEST else max(math.ceil(decision.retry_after), 1)
        )
    usage = call.answer.usage if call.answer is not None and call.key_remaining else ()
    for name, left in decision.remaining.items():
        is_asked = not isinstance(amounts, Mapping) or name in amounts
        if left == math.inf or not (is_asked or name == decision.resource):
            continue
        # A header is ASCII, and a resource's name need not be.
        item, bucket = f'"{quote(name)}"', permits.buckets.get(name)
        limit = decision.limit or "" if decision.reason and decision.resource == name else ""
        of_key, policy, reset = tightest_usage(usage, name, limit), None, 0
        if of_key and (of_key.limit == limit if limit else of_key.amount - of_key.used <= left):
            policy, reset = (of_key.amount, of_key.period), math.ceil(of_key.resets_in)
        elif bucket and not limit.endswith(" keys"):
            # Only the broker knows which quota has the least left.
            rate = bucket.limits.get("max") or bucket.limits.get("rate", "")
            if "/" in (text := limit or rate * (bucket.allowance == math.inf)):
                quota = parse_limit(text, rate=True)
                policy = quota.amount, quota.period
                reset = math.ceil(quota.period / quota.amount) if quota.amount else 0
        items.append(
            f"{item};r={int(min(max(left, 0), _LARGEST))};t={min(wait or reset, _LARGEST)}"
        )
        if policy:
            policies.append(f"{item};q={min(round(policy[0]), _LARGEST)};w={math.ceil(policy[1])}")
    fields = {"ratelimit": ", ".join(items), "ratelimit-policy": ", ".join(policies)}
    return {name: text for name, text in {**fields, "retry-after": str(wait or "")}.items() if text}


def _adding(headers: _Headers, send: _Send) -> _Send:
    """Adds the headers to the app's reply."""
    encoded = [(name.encode(), value.encode()) for name, value in headers.items()]

    async def send_with_headers(message: MutableMapping[str, Any]) -> None:
        if message["type"] == "http.response.start":
            message = {**message, "headers": [*message.get("headers", ()), *encoded]}
        await send(message)

    return send_with_headers


async def _refuse(
    scope: _Scope, receive: _Receive, send: _Send, decision: Decision, headers: _Headers
) -> None:
    kind = "http.response"
    if scope["type"] == "websocket":
        if (await receive())["type"] != "websocket.connect":
            return
        kind = "websocket.http.response"
        if kind not in (scope.get("extensions") or {}):
            # This server cannot send our response. It answers a close before the accept with 403.
            await send({"type": "websocket.close"})
            return
    status = HTTPStatus.TOO_MANY_REQUESTS
    if decision.reason == "unavailable":
        status, headers = HTTPStatus.SERVICE_UNAVAILABLE, {"retry-after": "1"}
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
