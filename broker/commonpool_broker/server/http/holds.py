"""The routes that take, renew and release holds."""

import json
import math
from http import HTTPStatus
from urllib.parse import quote

from aiohttp import web

from commonpool._base.clock import monotonic
from commonpool._slots.holds import checked
from commonpool_broker.server.http.problems import Problem, cause_in_json
from commonpool_broker.server.http.replies import HttpCall, json_reply
from commonpool_broker.server.local.errors import NotFoundError
from commonpool_broker.server.local.holds import Held, Refused
from commonpool_broker.server.local.standing import whole_seconds


async def take(call: HttpCall) -> web.Response:
    """POST /v1/pools/{pool}/holds"""
    if (once := call.once()) is None:
        return _created(await _take(call))
    holds = call.members.holds
    async with once:
        if once.earlier is not None:
            try:
                return _created(await holds.renew(once.earlier, call.caller))
            except NotFoundError:
                detail = "the hold that this Idempotency-Key took has ended; use a new key"
                raise Problem(HTTPStatus.GONE, detail) from None
        held = await _take(call)
        try:
            await once.finish(held.id)
        except Exception:
            await holds.release(held.id, call.caller)
            raise
        return _created(held)


async def renew(call: HttpCall) -> web.Response:
    """PUT /v1/holds/{id}"""
    return json_reply(_describe(await call.members.holds.renew(call.name, call.caller)))


async def release(call: HttpCall) -> web.Response:
    """DELETE /v1/holds/{id}"""
    await call.members.holds.release(call.name, call.caller)
    return web.Response(status=HTTPStatus.NO_CONTENT)


async def _take(call: HttpCall) -> Held:
    fields = call.fields
    wanted = checked(fields.amounts)
    outcome = await call.members.holds.take(
        call.name,
        call.tenant,
        wanted,
        fields.agent,
        fields.customer,
        fields.wait,
        call.request.remote or "",
    )
    if isinstance(outcome, Refused):
        seconds = whole_seconds(outcome.retry_after)
        limit = ", ".join(f'"{quote(name)}";r=0;t={seconds}' for name in outcome.resources)
        headers = {"Retry-After": str(seconds), "RateLimit": limit}
        more = f'"retry_after": {seconds}'
        if outcome.cause:
            more = f"{cause_in_json(outcome.cause)}, {more}"
        raise Problem(HTTPStatus.TOO_MANY_REQUESTS, outcome.detail, headers, more)
    return outcome


def _created(held: Held) -> web.Response:
    return json_reply(_describe(held), HTTPStatus.CREATED, {"Location": f"/v1/holds/{held.id}"})


def _describe(held: Held) -> str:
    seconds = math.floor(max(held.until - monotonic(), 0.0) * 1000) / 1000
    fields = {"id": held.id, "token": held.token, "expires_in": seconds, "recalled": held.recalled}
    return json.dumps(fields)
