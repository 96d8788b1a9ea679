"""GET /v1/pools/{pool}/gate, for a proxy's forward authentication.

The proxy passes on its caller's headers, so only the query is the operator's own. It names the
headers that have the key, the tenant and the plan.
"""

import re
from functools import lru_cache
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qsl

from aiohttp import web

from commonpool._base.errors import UsageError
from commonpool._inputs.text import quote, suggest
from commonpool_broker.server.http import permits
from commonpool_broker.server.http.bodies import Fields
from commonpool_broker.server.http.replies import HttpCall
from commonpool_broker.server.local.key_text import key_of_value

#: A proxy sends its token in this header, since `Authorization` is its caller's.
TOKEN_HEADER = "Commonpool-Token"
_HEADER_NAME = re.compile(r"[A-Za-z0-9_.-]{0,128}")
_STATUSES = ("429", "403", "401")


class _Query(NamedTuple):
    """The first three are names of headers."""

    key: str
    tenant: str = ""
    plan: str = ""
    #: The one rate to take, in place of all.
    resource: str = ""
    status: str = _STATUSES[0]


def read_fields(request: web.BaseRequest) -> Fields:
    """Raises UsageError. A body is not read, since nginx may announce one that it does not send."""
    query = _query(request.raw_path.partition("?")[2])
    key, tenant, plan = (_header(request, name) for name in query[:3])
    # Leaving the header out must not be a way around the limit, so such callers share one key.
    key = key_of_value(key) if query.key else ""
    amounts = {query.resource: 1.0} if query.resource else None
    return Fields(amounts, key, tenant, plan=plan if key else "")


async def decide(call: HttpCall) -> web.Response:
    """Takes a permit without waiting. The reply has no id, since a proxy settles nothing."""
    limiter, fields = await call.members.limiters.get(call.name, call.tenant), call.fields
    if limiter.pool.spec.is_only_for_rules:
        raise UsageError(
            f"pool {quote(call.name)} has only descriptor rules, which the gate does not read; "
            "give it `per_key` in a pools file"
        )
    if fields.plan and fields.plan not in limiter.pool.rules.spec.plans:
        call.decider.note_unmatched(
            "plan", call.name, f"it has no plan {quote(fields.plan)}", "a proxy"
        )
        fields = fields._replace(plan="")
    verdict = await limiter.take(fields.amounts, fields.customer, 0.0)
    limiter.count(verdict.amounts, None if verdict.allowed else verdict.cause, key=fields.key)
    headers, remaining = permits.standings(limiter, verdict.amounts, verdict)
    if verdict.allowed:
        return web.Response(headers=headers)
    status = HTTPStatus(int(_query(call.request.raw_path.partition("?")[2]).status))
    # The proxy shows this to its own caller, who can do nothing about the pool's settings.
    return permits.refusal(verdict._replace(detail="too many requests"), headers, remaining, status)


def is_from_a_web_page(request: web.BaseRequest) -> bool:
    """Whether a browser has sent it with no proxy between. No other site's page can set headers."""
    return "Sec-Fetch-Mode" in request.headers and not any(
        map(request.headers.__contains__, ("X-Forwarded-For", TOKEN_HEADER))
    )


@lru_cache(maxsize=256)
def _query(text: str) -> _Query:
    given: dict[str, str] = {}
    for name, value in parse_qsl(text, keep_blank_values=True):
        if name not in _Query._fields:
            raise UsageError(
                f"the query has an unknown {quote(name)}; {suggest(name, _Query._fields)}"
            )
        if name in given:
            raise UsageError(f"the query has {quote(name)} twice; keep only one")
        if name in _Query._fields[:3] and not _HEADER_NAME.fullmatch(value):
            raise UsageError(f"{name}= takes the name of a header, such as X-Customer")
        given[name] = value
    # Given no query, Caddy would pass on its caller's, who could then name any header.
    if "key" not in given:
        raise UsageError(
            "the query must name the header that has the key, as in ?key=X-Customer; "
            "for no key write ?key="
        )
    if (query := _Query(**given)).status not in _STATUSES:
        raise UsageError(f"status= is that of a refusal; use one of {', '.join(_STATUSES)}")
    return query


def _header(request: web.BaseRequest, name: str) -> str:
    values = request.headers.getall(name, ()) if name else ()
    if len(values) > 1:
        # The service behind the proxy may read another of them than we would.
        raise UsageError(f"the header {name} has come {len(values)} times; send it once")
    return values[0] if values else ""
