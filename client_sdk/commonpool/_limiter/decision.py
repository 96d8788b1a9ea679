"""What `check` tells its caller."""

import math
from collections.abc import Mapping

from commonpool._limiter.bucket import Needs
from commonpool._limiter.call import Call
from commonpool._limiter.permits import Permits
from commonpool.v1 import broker_pb2 as wire

# About how long a claim takes to bring a rate.
_BRIEF = 0.25


class Decision:
    """What `check` decided. It is true if the request was allowed."""

    __slots__ = ("allowed", "remaining", "retry_after")

    def __init__(self, allowed: bool, retry_after: float, remaining: Mapping[str, float]) -> None:
        self.allowed = allowed
        #: About how many seconds until the same request would be allowed. Zero if it was.
        self.retry_after = retry_after
        #: About how many permits this process could still take now, by resource.
        self.remaining = remaining

    def __bool__(self) -> bool:
        return self.allowed

    def __repr__(self) -> str:
        return (
            f"Decision(allowed={self.allowed}, retry_after={self.retry_after:g}, "
            f"remaining={self.remaining})"
        )


def describe(permits: Permits, needs: Needs, call: Call, allowed: bool, now: float) -> Decision:
    """Describes a decision that was just made."""
    remaining = remaining_in(permits, now)
    retry_after = 0.0 if allowed else time_to_retry(permits, needs, call, now)
    for name, left in zip(
        permits.names, call.answer.key_remaining if call.answer else (), strict=False
    ):
        if name in remaining:
            remaining[name] = min(remaining[name], left)
    return Decision(allowed, retry_after, remaining)


def time_to_retry(permits: Permits, needs: Needs, call: Call, now: float) -> float:
    """About how long until needs that were just refused could be met."""
    if call.is_stopped_by_key:
        return max(call.retry_after(now), permits.paused_until - now)
    with permits.lock:
        permits.fill(now)
        fits = permits.saves or all(amount <= bucket.top for bucket, amount in needs)
        seconds = max((b.time_to(n + b.backlog) for b, n in needs), default=0.0)
        seconds = seconds if fits and now < permits.until else math.inf
        seconds = max(seconds, permits.allowance.time_to(needs, now))
        if call.limit == wire.LIMIT_QUOTA:
            return max(call.retry_after(now), permits.paused_until - now)
        if call.answer and not call.answer.granted:
            seconds = min(seconds, call.retry_after(now) or _BRIEF)
        if seconds == math.inf and all(bucket.capacity for bucket, _ in needs):
            # No rate is coming yet, but the refusal has claimed one.
            seconds = max([_BRIEF, *(amount / bucket.capacity for bucket, amount in needs)])
        return max(seconds, permits.paused_until - now)


def remaining_in(permits: Permits, now: float) -> dict[str, float]:
    """What the buckets have, and what the reserve had when it last answered."""
    with permits.lock:
        if not permits.is_open(now):
            return dict.fromkeys(permits.buckets, 0.0)
        reserve, remaining = dict(zip(permits.names, permits.draws.remaining, strict=False)), {}
        for name, bucket in permits.buckets.items():
            bucket.fill(now)
            has = min(max(bucket.available, 0.0), bucket.allowance) + reserve.get(name, 0.0)
            # Rounding hides what is shaved off a divided rate, so that 99 does not read as 98.
            remaining[name] = float(f"{has:.9g}")
        return remaining
