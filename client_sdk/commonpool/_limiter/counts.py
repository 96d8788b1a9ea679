"""Counts what a limiter's callers were told, for the metrics."""

import threading
from collections.abc import Callable, Iterable

from commonpool._limiter.bucket import Bucket, Needs
from commonpool._protocol.outcomes import Cause, Outcomes


class Counts:
    """The fast paths only add to a few numbers, and `collect` passes those on."""

    def __init__(self, lock: "threading.RLock") -> None:
        self.outcomes = Outcomes(lock)
        #: Requests that `Permits.admit` has counted, whose amounts are in the buckets' `admitted`.
        self.quick = 0
        self._passed_on = 0

    def total(self, buckets: Iterable[Bucket]) -> int:
        """How many requests have ever been admitted."""
        with self.outcomes.lock:
            return self._passed_on + self.quick + sum(int(b.quick_calls) for b in buckets)

    def admit(self, needs: Needs, waited: float = 0.0) -> None:
        """Counts a caller that is told to go."""
        self._passed_on += 1
        self.outcomes.admit({bucket.name: amount for bucket, amount in needs}, waited)

    def collect(self, buckets: Iterable[Bucket], cause_at: Callable[[Bucket], Cause]) -> None:
        """Adds what the fast paths have decided to the traffic and to the outcomes."""
        with self.outcomes.lock:
            amounts, admitted, self.quick = {}, self.quick, 0
            for bucket in buckets:
                amounts[bucket.name] = bucket.admitted + bucket.quick_taken
                admitted += int(bucket.quick_calls)
                if bucket.quick_refusals:
                    self.outcomes.refuse(int(bucket.quick_refusals), cause_at(bucket))
                bucket.traffic.taken += bucket.quick_taken
                bucket.traffic.calls += int(bucket.quick_calls)
                bucket.quick_calls = bucket.quick_refusals = 0.0
                bucket.admitted = bucket.quick_taken = 0.0
            if admitted:
                self._passed_on += admitted
                self.outcomes.admit(amounts, requests=admitted)
