"""What `check` tells its caller."""

import math
from collections.abc import Mapping

from commonpool._limiter.permits import Needs, Permits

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


def describe(permits: Permits, needs: Needs, allowed: bool, now: float) -> Decision:
    """Describes a decision that was just made."""
    retry_after = 0.0 if allowed else _retry_after(permits, needs, now)
    return Decision(allowed, retry_after, _remaining(permits, now))


def _retry_after(permits: Permits, needs: Needs, now: float) -> float:
    """About how long until needs that were just refused could be met."""
    with permits.lock:
        permits.fill(now)
        fits = permits.saves or all(amount <= bucket.top for bucket, amount in needs)
        seconds = max((b.time_to(n + b.backlog) for b, n in needs), default=0.0)
        seconds = seconds if fits and now < permits.until else math.inf
        if permits.wet_at > now and permits.is_known_lacking(needs):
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
        # Rounding hides what is shaved off a divided rate, so that 99 does not read as 98.
        return {
            name: float(f"{max(bucket.available, 0.0) + reserve.get(name, 0.0):.9g}")
            for name, bucket in permits.buckets.items()
        }
