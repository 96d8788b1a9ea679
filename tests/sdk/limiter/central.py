"""What a pool's limiters are compared with. It shares no code with them."""

import math


class Central:
    """One first-come-first-served token bucket that starts full."""

    def __init__(self, rate, burst=1.0):
        self._rate, self._size = rate, rate * burst
        self._permits, self._stamp = self._size, -math.inf

    def try_acquire(self, now, amount=1):
        self._fill(now)
        if admitted := self._permits >= amount:
            self._permits -= amount
        return admitted

    def acquire(self, now, amount=1):
        """When the request goes. One that is larger than the bucket goes when that is full."""
        self._fill(now := max(now, self._stamp))
        self._fill(now + max(min(amount, self._size) - self._permits, 0.0) / self._rate)
        self._permits -= amount
        return self._stamp

    def _fill(self, now):
        self._permits = min(self._permits + (now - self._stamp) * self._rate, self._size)
        self._stamp = now


def burst_needed(admitted, rate):
    """The most by which any stretch of T seconds admitted more than `rate` × T.

    Each of `admitted` is (earliest, latest, amount), for a request that went between those times.
    A stretch counts only the requests that certainly went within it.
    """
    by_end, worst = sorted(admitted, key=lambda request: request[1]), 0.0
    for start in {earliest for earliest, _, _ in admitted}:
        total = 0.0
        for earliest, latest, amount in by_end:
            if earliest >= start:
                total += amount
                worst = max(worst, total - rate * (latest - start))
    return worst
