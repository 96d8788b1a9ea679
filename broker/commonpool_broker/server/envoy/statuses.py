"""How each descriptor fared, and the whole answer as the protocol has it. There is no I/O here."""

import json
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from commonpool._model.descriptors import UNITS
from commonpool._model.spec import FIXED, MONTH
from commonpool_broker.model.keys import Action
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from commonpool_broker.server.envoy.descriptors import UNIT_NUMBERS, Descriptor, GatewayCall
from commonpool_broker.server.envoy.items import Item
from commonpool_broker.server.envoy.tally import KeyPart, Tally
from commonpool_broker.server.local.key_text import with_bytes_shown
from commonpool_broker.server.local.limiters import LocalLimiter, Verdict
from commonpool_broker.server.local.standing import LimitStanding, tightest, whole_seconds

_LARGEST = 2**32 - 1
_UNITS = dict(sorted({MONTH: "month", **{seconds: u for u, seconds in UNITS.items()}}.items()))


class Status(NamedTuple):
    """One descriptor's. With no standing, nothing limits it."""

    is_over: bool = False
    standing: LimitStanding | None = None
    #: Whole seconds until it could go, if it is over.
    wait: int = 0
    #: Whether a shadow would have refused it.
    is_shadowed: bool = False


def status_of(
    tally: Tally, limiter: LocalLimiter, item: Item, part: KeyPart | None, went: bool
) -> Status:
    """That of the limit which refused it, or else its own, or else the one with least left."""
    names = (item.resource,) if item.resource else limiter.rates
    of_key = [_of_key(part, name, went) for name in names if name in part.uses] if part else []
    verdict, limited = tally.verdicts.get(limiter), limiter.limited
    if part and part.own and not (verdict and not verdict.allowed) and len(names) == 1:
        return of_key[0]
    each = of_key + [
        _of_pool(tally, limiter, verdict, name, item, went) for name in names if name in limited
    ]
    return min(each, key=_tightness, default=Status())


def response_to(
    call: GatewayCall, items: Sequence[Item | None], statuses: Sequence[Status], went: bool
) -> envoy.Response:
    """For items and statuses in the order of the call's descriptors."""
    response = envoy.Response(overall_code=envoy.CODE_OK if went else envoy.CODE_OVER_LIMIT)
    metadata: dict[str, Any] = {}
    for item, (is_over, standing, *_) in zip(items, statuses, strict=True):
        status = response.statuses.add(code=envoy.CODE_OVER_LIMIT if is_over else envoy.CODE_OK)
        limit = item and item.limit
        if standing:
            is_own = limit and limit.unit and standing[:2] == (limit.requests, limit.quota.period)
            status.current_limit.CopyFrom(
                _limit(*standing[:2], limit.name if limit and is_own else "")
            )
            status.limit_remaining = min(standing.remaining, _LARGEST)
            status.duration_until_reset.seconds = min(standing.reset, _LARGEST)
        elif limit and not limit.unit:
            status.limit_remaining = _LARGEST
        if item and item.key and item.path and item.path[-1].metadata and not is_over:
            _merge(metadata, json.loads(item.path[-1].metadata))
    if not went and (wait := max(status.wait for status in statuses)):
        response.response_headers_to_add.add(key="retry-after", value=str(wait))
    if metadata:
        response.dynamic_metadata.update(_describe(call) | {"metadata": metadata})
    return response


def _tightness(status: Status) -> tuple[int, float]:
    return -status.wait, status.standing.remaining if status.standing else math.inf


def _of_key(part: KeyPart, name: str, went: bool) -> Status:
    verdict, use, place = part.verdict, part.uses[name], part.count.limits.spec.names.index(name)
    was_taken = verdict.allowed and part.count.action is Action.TAKE
    # The verdict is from before anything was given back or charged.
    change = use.always + (use.takes if went else use.if_refused)
    change -= part.count.amounts[place] * was_taken
    refuser = verdict.limit
    is_short = refuser is None or refuser.resource == place
    is_short |= bool(refuser and part.count.limits.spec.names[refuser.resource] not in part.uses)
    is_over = part.is_over and is_short and use.needs > 0
    standings = []
    for count, used, resets_in in verdict.usage():
        index, quota, applies = count
        if applies and index == place and (quota.resets == FIXED or not quota.shadow):
            left = int(min(max(quota.amount - used - change, 0.0), quota.amount))
            is_refuser, is_fixed = count == refuser, quota.resets == FIXED
            reset = math.ceil(resets_in or quota.period)
            if is_refuser and is_fixed and use.needs:
                left = 0
            elif is_refuser and is_over:
                reset = whole_seconds(verdict.retry_after)
            standings.append(
                (not is_refuser, left, LimitStanding(quota.amount, quota.period, left, reset))
            )
    standing = min(standings)[2] if standings else None
    wait = 0
    if is_over:
        wait = standing.reset if standing and refuser else whole_seconds(verdict.retry_after)
    return Status(is_over, standing, wait, verdict.allowed and refuser is not None)


def _of_pool(
    tally: Tally, limiter: LocalLimiter, verdict: Verdict | None, name: str, item: Item, went: bool
) -> Status:
    verdict, use = verdict or limiter.glance(), tally.of_pool[limiter][name]
    left = verdict.remaining.get(name, 0.0) + verdict.amounts.get(name, 0.0) * verdict.allowed
    left = max(left - max(use.always, 0.0) - (use.takes if went else use.if_refused), 0.0)
    is_over = bool(item.use.needs) and _is_short(verdict, name)
    after = verdict._replace(allowed=not is_over, remaining={name: left})
    if not is_over:
        after = after._replace(cause=("", "", ""))
    standing = tightest(limiter.pool, limiter.tenant, name, after)
    return Status(is_over, standing, whole_seconds(verdict.retry_after) * is_over)


def _is_short(verdict: Verdict, resource: str) -> bool:
    """Whether a refusal was for this resource. If none seems to be short, it was for all."""
    if verdict.allowed:
        return False
    short = [name for name, n in verdict.amounts.items() if verdict.remaining.get(name, 0.0) < n]
    return resource in (short or verdict.amounts)


@lru_cache(maxsize=1024)
def _limit(amount: float, period: float, name: str) -> envoy.Limit:
    # Envoy has only these units, so another period is given in the next longer one.
    seconds = next((seconds for seconds in _UNITS if seconds >= period), max(_UNITS))
    count = min(round(amount * seconds / period), _LARGEST)
    return envoy.Limit(requests_per_unit=count, unit=UNIT_NUMBERS[_UNITS[seconds]], name=name)


def _merge(into: dict[str, Any], more: dict[str, Any]) -> None:
    """The first value under each name stays, and mappings are merged."""
    for name, value in more.items():
        known = into.setdefault(name, value)
        if known is not value and isinstance(known, dict) and isinstance(value, dict):
            _merge(known, value)


def _describe(call: GatewayCall) -> dict[str, Any]:
    def described(descriptor: Descriptor) -> dict[str, Any]:
        entries = [with_bytes_shown(f"{key}={value}") for key, value in descriptor.entries]
        fields: dict[str, Any] = {"entries": entries}
        if limit := descriptor.limit:
            fields["limit"] = f"requests_per_unit:{limit.requests} unit:{limit.unit.upper()}"
        return fields if descriptor.hits is None else fields | {"hitsAddend": descriptor.hits}

    fields = {"domain": call.domain, "descriptors": list(map(described, call.descriptors))}
    return fields | ({"hitsAddend": call.hits} if call.hits else {})
