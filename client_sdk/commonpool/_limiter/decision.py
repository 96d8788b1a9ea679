"""What `check` tells its caller."""

import math
from collections.abc import Mapping

from commonpool._limiter.bucket import Needs
from commonpool._limiter.keys import Call
from commonpool._limiter.permits import Permits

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
    retry_after, remaining = 0.0, _remaining(permits, now)
    if not allowed and call.is_stopped_by_key:
        retry_after = max(call.retry_after(now), permits.paused_until - now)
    elif not allowed:
        retry_after = _retry_after(permits, needs, now)
    for name, left in zip(
        permits.names, call.answer.key_remaining if call.answer else (), strict=False
    ):
        if name in remaining:
            remaining[name] = min(remaining[name], left)
    return Decision(allowed, retry_after, remaining)


def _retry_after(permits: Permits, needs: Needs, now: float) -> float:
    """About how long until needs that were just refused could be met."""
    with permits.lock:
        permits.fill(now)
        fits = permits.saves or all(amount <= bucket.top for bucket, amount in needs)
        seconds = max((b.time_to(n + b.backlog) for b, n in needs), default=0.0)
        seconds = seconds if fits and now < permits.until else math.inf
        is_dry = permits.wet_at > now and permits.is_known_lacking(needs)
        if is_dry and permits.dry_by_quota:
            return max(permits.wet_at, permits.paused_until) - now
        seconds = max(seconds, permits.allowance.time_to(needs, now))
        if is_dry:
            seconds = min(seconds, permits.wet_at - now)
        if seconds == math.inf and all(bucket.capacity for bucket, _ in needs):
            # No rate is coming yet, but the refusal has claimed one.
            seconds = max([_BRIEF, *(amount / bucket.capacity for bucket, amount in needs)])
        return max(seconds, permits.paused_until - now)


def _remaining(permits: Permits, now: float) -> dict[str, float]:
    """What the buckets have, and what the reserve had when it last answered."""
    with permits.lock:
        if not permits.paused_until <= now < permits.until:
            return dict.fromkeys(permits.buckets, 0.0)
        permits.fill(now)
        reserve = dict(zip(permits.names, permits.draws.remaining, strict=False))
        own = {n: min(max(b.available, 0.0), b.allowance) for n, b in permits.buckets.items()}
        # Rounding hides what is shaved off a divided rate, so that 99 does not read as 98.
        return {name: float(f"{has + reserve.get(name, 0.0):.9g}") for name, has in own.items()}
