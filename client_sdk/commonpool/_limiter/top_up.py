"""Fetches spare permits in the background, for a limiter whose own rate is too small."""

from commonpool._limiter.permits import Permits
from commonpool._protocol.draws import Draw


class TopUp:
    """Otherwise the reserve would overflow while the limiter's bucket ran down.

    Use it under the limiter's lock.
    """

    def __init__(self, permits: Permits) -> None:
        self._permits = permits
        self._draw: Draw | None = None

    def ask(self, now: float) -> None:
        """Draws nothing for a caller, and as much as fits for the buckets."""
        permits, buckets = self._permits, self._permits.buckets.values()
        is_low = any(bucket.balance < bucket.top * 0.75 for bucket in buckets)
        if is_low and self._draw is None and not permits.draws.has_asked_for_spare:
            self._draw = Draw(permits.in_order([]), now, None, lambda: None)
            self._draw.spare = permits.in_order([(b, b.top - b.balance) for b in buckets])
            permits.draws.ask(self._draw)

    def collect(self, now: float) -> None:
        """Takes the answer, if it has come."""
        permits, draw = self._permits, self._draw
        if draw is not None and (answer := draw.answer) is not None:
            if permits.is_open(now) and permits.local and permits.draws.take(draw, now):
                permits.add_spare(answer, now)
                permits.wake_head()
            permits.draws.withdraw(draw)
            self._draw = None
