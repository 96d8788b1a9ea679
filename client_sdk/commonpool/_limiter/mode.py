"""Whether a limiter draws each request from the reserve, or holds a rate of its own.

Drawing strands nothing, so a limiter draws unless one of these is true:

    it holds a rate because                                   and it bids for spare
    its trips would take a twentieth of its time              no
    its replica is restarting, or short of CPU                no
    `try_acquire` has been called on an event loop            yes, since that call cannot draw
    the pool has no reserve                                   yes

A limiter that was made for an event loop draws, and also bids for a bucket in case of such a call.
"""

import math
from collections.abc import Callable, Mapping

from commonpool._limiter.bucket import Bucket
from commonpool._limiter.demand import IDLE, Demand
from commonpool._limiter.permits import Permits
from commonpool.v1 import broker_pb2 as wire

# A rate pays when trips would take the first fraction of the time. A bucket for fewer calls than
# this smooths them badly, and pays only from the second. It is kept down to 0.7 of each figure.
_TRIP_TIME, _CALLS_IN_BURST, _TRIP_TIME_FOR_FEW = 0.05, 40.0, 0.5
# Traffic often moves on, so a rate is taken only once the trips have cost this many seconds.
_LOST = 0.125
# A rate saves little while callers lack permits, and over a round trip of more than `_FAR` seconds
# it is slow to give back. It must then have paid for this many seconds in a row.
_STEADY, _FAR = 1.25, 0.005
# A rate that relieves an overloaded replica is kept for this many seconds, or up to three times as
# long, so that limiters do not all go back to drawing at once.
_RELIEF = 30.0
# A limiter whose callers needed the pool's queue tries a rate again after this many seconds.
_QUEUEING = 2.0
# A grant comes in parts, as others acknowledge their cuts. So one that is too small gets this long.
_GROWING = 0.25


class Mode:
    """Use it under the limiter's lock."""

    def __init__(self, permits: Permits, random: Callable[[], float], *, for_loop: bool) -> None:
        #: Whether a rate pays.
        self.is_busy = False
        #: Whether `try_acquire` has been called on an event loop.
        self.on_loop = False
        #: Whether its replica has said that it stops, and none has served the limiter since.
        self.rides_out = False
        #: Whether the limiter is still seated on that replica.
        self.is_replica_stopping = False
        self.recall = wire.RECALL_UNSPECIFIED
        #: When `bids` may change by itself.
        self.changes_at = math.inf
        self._permits, self._random, self._for_loop = permits, random, for_loop
        self._is_active, self._lost, self._relief = False, 0.0, 0.0
        self._queue_until = self._no_bid_until = -math.inf

    @property
    def is_only_riding_out(self) -> bool:
        """Whether it would draw, if its replica were not restarting."""
        return self.rides_out and self._permits.has_reserve and not (self.is_busy or self.on_loop)

    def measure(self, demands: Mapping[Bucket, Demand], seconds: float, keyed: float) -> None:
        """Takes a measurement. That fraction of its calls had a key, which needs a trip anyway."""
        ease, trip = 0.7 if self.is_busy else 1.0, self._permits.draws.round_trip
        self._is_active = any(demand.active for demand in demands.values())
        calls = max((demand.calls for demand in demands.values()), default=0.0) * (1 - keyed)
        share, lacks = calls * trip, any(demand.calm < 1 for demand in demands.values())
        if all(calls * min(bucket.burst, 1.0) >= _CALLS_IN_BURST * ease for bucket in demands):
            pays = share >= _TRIP_TIME * ease
        else:
            pays = share >= _TRIP_TIME_FOR_FEW * ease and not (lacks or self.recall)
        pays &= self.is_busy or not all(demand.silence for demand in demands.values())
        most = _LOST / _STEADY if lacks or trip > _FAR else 1.0
        self._lost = (self._lost + min(share, most) * seconds) * pays
        self._relief = (self._relief - seconds) * self._is_active
        if self._permits.draws.is_overloaded and share >= _TRIP_TIME_FOR_FEW:
            self._relief = _RELIEF * (1 + 2 * self._random())
        self.is_busy = self._lost >= _LOST or self._relief > 0

    def send_to_queue(self, now: float) -> None:
        """A caller needs what the bucket cannot give. The rate would be wasted while it waits."""
        self._queue_until = now + _QUEUEING

    def holds_rate(self, now: float) -> bool:
        """Whether the rate that the limiter asks for is for its own bucket."""
        if not self._permits.has_reserve or (self.rides_out and self._is_active):
            return True
        if self.recall == wire.RECALL_ALL:
            return False
        if now < self._queue_until:
            return self.on_loop and not self._permits.wakes
        return self.is_busy or self.on_loop

    def bids(self, now: float) -> bool:
        """Whether it bids for capacity that nobody asks for."""
        if self.recall != wire.RECALL_UNSPECIFIED:
            # A pool that has been short is likely to be so again.
            self._no_bid_until = now + IDLE
        in_case = self._is_of_use_to_a_loop(now) and now >= self._no_bid_until
        if self._for_loop and self.recall == wire.RECALL_UNSPECIFIED and now < self._no_bid_until:
            self.changes_at = self._no_bid_until
        return not self._permits.has_reserve or in_case or (self.on_loop and self.holds_rate(now))

    def _is_of_use_to_a_loop(self, now: float) -> bool:
        """Whether to hold a rate just in case. A bucket that cannot hold a permit helps nobody."""
        small = [b for b in self._permits.buckets.values() if 0 < b.top < 1 - 1e-10]
        if self._for_loop and small:
            can_grow = all(bucket.capacity * bucket.burst >= 1 - 1e-10 for bucket in small)
            self.changes_at = min(self.changes_at, now + _GROWING * can_grow)
            self._for_loop = now < self.changes_at
        if not (self._for_loop and small):
            self.changes_at = math.inf
        return self._for_loop
