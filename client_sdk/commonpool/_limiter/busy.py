"""Decides whether a limiter is busy enough to hold a rate of its own."""

import math
from collections.abc import Iterable

from commonpool._limiter.bucket import Bucket

# A limiter becomes busy at this many admitted calls a second, and stays so down to half of that.
# Its bucket must hold this many of its requests, and the pool must earn this many a second.
_CALLS, _REQUESTS_IN_BUCKET, _POOL_CALLS = 10.0, 5.0, 20.0
# One burst of calls is over before a rate would arrive, so traffic must last this many seconds, or
# else have this many calls.
_LASTING, _MANY = 0.45, 150.0
_MEMORY = 1.0
# Callers that wait behind larger requests make few calls, however many they have to make. So a
# limiter whose callers were waiting for most of this many seconds needs only this many.
_HINDERED_SECONDS, _HINDERED_CALLS = 2.0, 3.0


class Busyness:
    """Follows the calls that were admitted in about the last second."""

    def __init__(self) -> None:
        self.busy = False
        self._calls = self._seconds = self._streak = self._hindered = 0.0
        self._amounts: dict[Bucket, float] = {}

    def measure(self, buckets: Iterable[Bucket], seconds: float, *, active: bool) -> None:
        """Takes the buckets' counts, which cover the last `seconds`."""
        buckets, keep = list(buckets), math.exp(-seconds / _MEMORY) * active
        calls = max(bucket.calls for bucket in buckets)
        self._calls = self._calls * keep + calls
        self._seconds = (self._seconds * keep + seconds) * active
        self._amounts = {b: self._amounts.get(b, 0.0) * keep + b.taken for b in buckets}
        self._streak = self._streak + seconds if calls else 0.0
        waited = max(bucket.starved for bucket in buckets)
        is_small = all(bucket.awaited <= bucket.capacity / _POOL_CALLS for bucket in buckets)
        self._hindered = self._hindered + seconds if is_small and waited > seconds / 2 else 0.0
        if not (self._calls and self._seconds):
            self.busy = False
            return
        rate, ease = self._calls / max(self._seconds, _LASTING), 0.5 if self.busy else 1.0
        if self._hindered >= _HINDERED_SECONDS and rate >= _HINDERED_CALLS:
            rate = max(rate, _CALLS)
        suits = rate >= _CALLS * ease and all(
            rate * bucket.burst >= _REQUESTS_IN_BUCKET * ease
            and bucket.capacity * self._calls >= amount * _POOL_CALLS * ease
            for bucket, amount in self._amounts.items()
            if amount > 0
        )
        self.busy = suits and (self.busy or self._streak >= _LASTING or self._calls >= _MANY)
