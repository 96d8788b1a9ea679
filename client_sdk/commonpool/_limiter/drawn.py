"""Counts a limiter's draws as traffic, so that it claims a rate for them."""

from commonpool._limiter.bucket import Needs
from commonpool._limiter.permits import Permits


def count_drawn(permits: Permits, needs: Needs, waited: float, now: float) -> None:
    """Counts a request that the reserve met. Call it under the lock."""
    permits.rouse(now)
    for bucket, amount in needs:
        bucket.taken += amount
        bucket.drawn += amount
        bucket.refundable += amount
        bucket.calls += 1
        if permits.local and not bucket.awaited and (amount <= bucket.top or not bucket.top):
            # Its own rate should have been enough, so that must grow.
            bucket.starved += waited
            bucket.last_short = now
            permits.watcher.on_shortage(bucket, amount, now)


def lacking(permits: Permits, needs: Needs) -> Needs:
    """The needs that the reserve was short of at its last answer, or all if that shows none."""
    reserve = dict(zip(permits.names, permits.draws.remaining, strict=False))
    return [(b, n) for b, n in needs if reserve.get(b.name, 0.0) < n] or needs


def await_draw(permits: Permits, needs: Needs, callers: int, now: float) -> None:
    """Counts a caller that waits in the pool's line, or with -1 one that no longer does."""
    with permits.lock:
        permits.fill(now)
        permits.rouse(now)
        for bucket, amount in needs:
            sizes = bucket.awaited_sizes
            sizes[amount] += callers
            if not sizes[amount]:
                del sizes[amount]
            bucket.awaited = bucket.awaited + amount * callers if sizes else 0.0
            if callers > 0:
                permits.watcher.on_shortage(bucket, bucket.awaited, now)
