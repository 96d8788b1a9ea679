"""What `check` tells its caller."""

from collections.abc import Mapping

from commonpool._limiter.call import Call
from commonpool._limiter.permits import Permits
from commonpool._limiter.refusal import Refusal


class Decision:
    """What `check` decided. It is true if the request was allowed."""

    __slots__ = ("allowed", "limit", "reason", "remaining", "resource", "retry_after")

    def __init__(
        self,
        allowed: bool,
        retry_after: float,
        remaining: Mapping[str, float],
        reason: str | None = None,
        resource: str | None = None,
        limit: str | None = None,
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

    def __bool__(self) -> bool:
        return self.allowed

    def __repr__(self) -> str:
        why = f", reason={self.reason!r}, resource={self.resource!r}, limit={self.limit!r}"
        return (
            f"Decision(allowed={self.allowed}, retry_after={self.retry_after:g}, "
            f"remaining={self.remaining}{why if self.reason else ''})"
        )


def describe(permits: Permits, call: Call, refusal: Refusal | None, now: float) -> Decision:
    """Describes a decision that was just made."""
    remaining = remaining_in(permits, now)
    of_key = dict(zip(permits.names, call.key_remaining, strict=False))
    for name, left in (of_key or permits.keys.most if call.key else {}).items():
        if name in remaining:
            remaining[name] = min(remaining[name], left)
    if refusal is None:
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
            bucket.fill(now)
            has = min(max(bucket.available, 0.0), bucket.allowance) + reserve.get(name, 0.0)
            # Rounding hides what is shaved off a divided rate, so that 99 does not read as 98.
            remaining[name] = float(f"{has:.9g}")
        return remaining
