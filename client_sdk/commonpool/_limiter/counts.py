"""Counts what a limiter's callers were told, for the metrics."""

import threading
from collections.abc import Iterable

from commonpool._limiter.bucket import Bucket, Needs
from commonpool._protocol.outcomes import Outcomes


class Counts:
    """The fast paths only add to a few numbers, and `collect` passes those on."""

    def __init__(self, lock: "threading.RLock") -> None:
        self.outcomes = Outcomes(lock)
        #: Requests that `Permits.admit` has counted, whose amounts are in the buckets' `admitted`.
        self.quick = 0

    def admit(self, needs: Needs, waited: float = 0.0) -> None:
        """Counts a caller that is told to go."""
        self.outcomes.admit({bucket.name: amount for bucket, amount in needs}, waited)

    def collect(self, buckets: Iterable[Bucket]) -> None:
        """Adds what the fast paths have decided to the traffic and to the outcomes."""
        with self.outcomes.lock:
            amounts, admitted, refused, self.quick = {}, self.quick, 0, 0
            for bucket in buckets:
                amounts[bucket.name] = bucket.admitted + bucket.quick_taken
                admitted += int(bucket.quick_calls)
                refused += int(bucket.quick_refusals)
                bucket.traffic.taken += bucket.quick_taken
                bucket.traffic.calls += int(bucket.quick_calls)
                bucket.quick_calls = bucket.quick_refusals = 0.0
                bucket.admitted = bucket.quick_taken = 0.0
            if admitted:
                self.outcomes.admit(amounts, requests=admitted)
            if refused:
                self.outcomes.refuse(refused)
