"""What `check` and `usage` tell their callers."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from commonpool._limiter.call import Call
from commonpool._limiter.permits import Permits
from commonpool._limiter.refusal import Refusal
from commonpool.v1 import broker_pb2 as wire


class Decision:
    """What `check` decided. It is true if the request was allowed."""

    __slots__ = ("allowed", "limit", "reason", "remaining", "resource", "retry_after", "shadowed")

    def __init__(
        self,
        allowed: bool,
        retry_after: float,
        remaining: Mapping[str, float],
        reason: str | None = None,
        resource: str | None = None,
        limit: str | None = None,
        shadowed: bool = False,
    ) -> None:
        self.allowed = allowed
        #: About how many seconds until the same request would be allowed. Zero if it was.
        self.retry_after = retry_after
        #: About how many permits this process could still take now, by resource.
        self.remaining = remaining
        #: For a refusal: "rate", "max", "quota", "key", "paused" or "unavailable".
        self.reason = reason
        #: The resource that was short, and its limit as a pools file has it, such as "90k/min".
        self.resource, self.limit = resource, limit
        #: Whether it was allowed though a shadow limit would have refused it. `resource` and
        #: `limit` then name that limit.
        self.shadowed = shadowed

    def __bool__(self) -> bool:
        return self.allowed

    def __repr__(self) -> str:
        what = "shadowed=True" if self.shadowed else f"reason={self.reason!r}"
        why = f", {what}, resource={self.resource!r}, limit={self.limit!r}"
        return (
            f"Decision(allowed={self.allowed}, retry_after={self.retry_after:g}, "
            f"remaining={self.remaining}{why if self.reason or self.shadowed else ''})"
        )


class Usage(NamedTuple):
    """How one limit stands."""

    resource: str
    #: As a pools file has it, such as "1k/d".
    limit: str
    #: A charge can take this past the limit.
    used: float
    left: float
    #: The seconds until more is left. It is 0 for a sliding window with nothing used.
    resets_in: float


def usage_of(call: Call) -> list[Usage]:
    """What the broker said to a call that wanted it."""
    return [
        Usage(
            each.resource, each.limit, each.used, max(each.amount - each.used, 0.0), each.resets_in
        )
        for each in (call.answer.usage if call.answer else ())
    ]


def tightest_usage(usage: Iterable[wire.Usage], resource: str, refuser: str) -> wire.Usage | None:
    """Of a resource's limits: the one that refused, or else the one with the least left."""
    own = (each for each in usage if each.resource == resource)
    return min(own, key=lambda each: (each.limit != refuser, each.amount - each.used), default=None)


def describe(permits: Permits, call: Call, refusal: Refusal | None, now: float) -> Decision:
    """Describes a decision that was just made."""
    remaining = remaining_in(permits, now)
    for name, left in zip(permits.names, call.key_remaining, strict=False):
        if name in remaining:
            remaining[name] = min(remaining[name], left)
    if refusal is None:
        if call.key and call.answer is not None and call.answer.HasField("shadow"):
            shadow = call.answer.shadow
            return Decision(True, 0.0, remaining, None, shadow.resource, shadow.limit, True)
        return Decision(True, 0.0, remaining)
    reason, resource, limit, retry_after = refusal
    return Decision(False, retry_after, remaining, reason, resource or None, limit or None)


def remaining_in(permits: Permits, now: float) -> dict[str, float]:
    """What the buckets have, and what the reserve had when it last answered."""
    with permits.lock:
        if not permits.is_open(now):
            return dict.fromkeys(permits.buckets, 0.0)
        reserve, remaining = dict(zip(permits.names, permits.draws.remaining, strict=False)), {}
        for name, bucket in permits.buckets.items():
            if bucket.is_unlimited:
                remaining[name] = math.inf
                continue
            bucket.fill(now)
            has = min(max(bucket.available, 0.0), bucket.allowance) + reserve.get(name, 0.0)
            # Rounding hides what is shaved off a divided rate, so that 99 does not read as 98.
            remaining[name] = float(f"{has:.9g}")
        return remaining
