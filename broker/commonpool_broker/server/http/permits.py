"""The routes that take permits, and that settle an estimate."""

import json
import math
from collections.abc import Mapping
from functools import lru_cache
from http import HTTPStatus
from urllib.parse import quote

from aiohttp import web

from commonpool._base.clock import monotonic
from commonpool._base.errors import UsageError
from commonpool._limiter.refusal import too_large
from commonpool_broker.server.http.problems import Problem, cause_in_json
from commonpool_broker.server.http.replies import HttpCall, json_reply
from commonpool_broker.server.local import permit_ids
from commonpool_broker.server.local.entry import may_act_as
from commonpool_broker.server.local.errors import NotFoundError
from commonpool_broker.server.local.limiters import LocalLimiter, Verdict
from commonpool_broker.server.local.standing import tightest, whole_seconds

# The largest integer that a structured header can have.
_LARGEST = 10**15 - 1


async def take(call: HttpCall) -> web.Response:
    """POST /v1/pools/{pool}/permits"""
    limiter = await call.members.limiters.get(call.name, call.tenant)
    if (once := call.once()) is None:
        return _reply(call, limiter, await _take(call, limiter))
    async with once:
        if once.earlier is not None:
            return json_reply(once.earlier)
        verdict = await _take(call, limiter)
        reply, at = _reply(call, limiter, verdict), limiter.pool.quotas.latest(monotonic())
        if verdict.allowed:
            try:
                await once.finish((reply.text or "").rstrip())
            except Exception:
                refund = {name: -amount for name, amount in verdict.amounts.items()}
                limiter.settle(refund, call.fields.key, call.fields.plan, at)
                raise
        return reply


async def settle(call: HttpCall) -> web.Response:
    """PUT /v1/permits/{id}"""
    members, used = call.members, call.fields.amounts
    members.pools.check_open()
    permit, name = permit_ids.read(members.pools.replica, call.name)
    if not may_act_as(call.caller, permit.tenant):
        raise NotFoundError(permit_ids.UNKNOWN_PERMIT)
    if used is None:
        raise UsageError('say what was really used, as in {"amounts": {"tokens": 300}}')
    limiter = await members.limiters.seated(permit.pool, permit.tenant)
    limiter.check_amounts(used)
    changes = {each: amount - permit.amounts.get(each, 0.0) for each, amount in used.items()}

    async def adjust_once() -> None:
        if await permit_ids.mark_settled(members.store, permit.pool, name, used):
            limiter.settle(changes, permit.key, permit.plan, permit.at)

    await members.tasks.run_to_its_end(adjust_once())
    return web.Response(status=HTTPStatus.NO_CONTENT)


async def _take(call: HttpCall, limiter: LocalLimiter) -> Verdict:
    fields = call.fields
    since = monotonic() if fields.wait else 0.0
    verdict = await limiter.take(fields.amounts, fields.customer, fields.wait)
    # A limit of 0 bars a customer, who has asked for nothing wrong.
    if verdict.never_fits and not verdict.cause[2].startswith("0/"):
        raise too_large(call.name, verdict.amounts, verdict.cause)
    if verdict.allowed:
        limiter.count(verdict.amounts, None, since and monotonic() - since)
        limiter.earmark(verdict.amounts)
    else:
        limiter.count({}, verdict.cause, key=fields.key)
    return verdict


def _reply(call: HttpCall, limiter: LocalLimiter, verdict: Verdict) -> web.Response:
    """This runs for every decision, so it writes its JSON by hand, which is much faster."""
    pool, fields = limiter.pool, call.fields
    headers, more = standings(limiter, fields.amounts or verdict.amounts, verdict)
    if not verdict.allowed:
        return refusal(verdict, headers, more)
    at = pool.quotas.latest(monotonic())
    permit = permit_ids.Permit(call.name, call.tenant, fields.key, verdict.amounts, at, fields.plan)
    if shadow := verdict.shadow:
        shadowed = {"shadowed": True, "resource": shadow[1], "limit": shadow[2]}
        more += f", {json.dumps(shadowed)[1:-1]}"
    permit_id = permit_ids.issue(call.members.pools.replica, pool, permit)
    return json_reply(f'{{"id": "{permit_id}", {more}}}', headers=headers)


def standings(
    limiter: LocalLimiter, names: Mapping[str, float], verdict: Verdict
) -> tuple[dict[str, str], str]:
    """What is left of those resources: as headers, and as a member of a JSON object."""
    pool, policies, limits, left = limiter.pool, [], [], []
    # A key's debt of one resource refuses a request for any.
    for name in names if verdict.allowed else filter(None, {**names, verdict.cause[1]: 0.0}):
        if (standing := tightest(pool, limiter.tenant, name, verdict)) is None:
            continue
        amount, period, remaining, reset = standing
        item, policy, member = _words(name, amount, period)
        policies.append(policy)
        limits.append(f"{item};r={min(remaining, _LARGEST)};t={min(reset, _LARGEST)}")
        left.append(f"{member}: {remaining}")
    # These are the IETF draft's two fields, with an item for each resource.
    headers = {"RateLimit-Policy": ", ".join(policies), "RateLimit": ", ".join(limits)}
    return headers if limits else {}, f'"remaining": {{{", ".join(left)}}}'


def refusal(
    verdict: Verdict,
    headers: dict[str, str],
    remaining: str,
    status: HTTPStatus = HTTPStatus.TOO_MANY_REQUESTS,
) -> web.Response:
    """The reply to a refused request, from its `standings`."""
    seconds = whole_seconds(verdict.retry_after)
    headers["Retry-After"] = str(seconds)
    delay = math.ceil(min(verdict.retry_after, seconds) * 1000) / 1000
    more = f'{cause_in_json(verdict.cause)}, "retry_after": {delay}, {remaining}'
    return Problem(status, verdict.detail, headers, more).response()


@lru_cache(maxsize=1024)
def _words(resource: str, amount: float, period: float) -> tuple[str, str, str]:
    """A resource's name in a header, its policy there, and its name in JSON."""
    # A header is ASCII, and a resource's name need not be.
    item = f'"{quote(resource)}"'
    policy = f"{item};q={min(round(amount), _LARGEST)};w={math.ceil(period)}"
    return item, policy, json.dumps(resource)
