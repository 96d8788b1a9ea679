"""Turns a limiter's traffic into a want and a bid for spare capacity."""

import math

from commonpool._limiter.bucket import Bucket

#: Callers count as kept waiting until the queue has been clear for this many seconds.
CALM = 0.03
# The want is set high enough to clear a backlog in this many seconds.
_HORIZON = 0.25
# While callers are kept waiting, their estimated rate grows by at most this factor per measurement.
# The second applies when the reserve makes up for the bucket, which shows that the pool has room.
_GROWTH, _GROWTH_WITH_ROOM = 4.0, 32.0
# The rate is averaged over about this many calls, within these bounds in seconds.
_CALLS, _SHORTEST, _LONGEST = 30.0, 1.0, 10.0
# Traffic counts as stopped after a silence this many times as long as the usual gap between calls,
# and at least this many seconds long.
_SILENT_GAPS, _SILENT = 8.0, 0.5
# How far above the need a want is set, for many calls and for few.
_NARROWEST, _WIDEST = 0.03, 0.3
# A request counts as small up to this fraction of the whole pool's burst.
_SMALL = 0.02
# The bid of a limiter without traffic, as a fraction of capacity, and the seconds over which
# traffic is averaged for a bid.
_IDLE_BID, _BID_MEMORY = 0.01, 10.0
_SPENDING_MEMORY = 2.0
# A bucket that has this many requests in it, and is this full, absorbs the noise in the traffic.
# The want can then stay this close to the average over this many seconds, so that little is idle.
_CUSHION, _FULL, _CLOSE, _STEADY_MEMORY = 35.0, 0.15, 0.025, 5.0


class Demand:
    """A limiter's want and bid for one resource.

    Each changes only when it is far from what the traffic needs, so steady traffic causes no
    reports.
    """

    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self.want = 0.0
        #: Whether callers were kept waiting or refused at the last measurement.
        self.pressed = False
        self._bid = self._recent = 0.0
        self._amount = self._calls = self._seconds = self._silence = 0.0
        self._since_refusal = math.inf
        self._spent = self._spent_over = self._steady = self._steady_over = 0.0

    @property
    def spare(self) -> float:
        """The weight of this limiter's claim on capacity that nobody asks for."""
        return min(self._bid, self._bucket.capacity) + _IDLE_BID * self._bucket.capacity

    @property
    def spending(self) -> float:
        """The rate at which the bucket has lately admitted callers."""
        return max(self._spent, 0.0) / max(self._spent_over, _SHORTEST)

    @property
    def active(self) -> bool:
        """Whether there is traffic."""
        return bool(self.want or self._calls)

    @property
    def fading(self) -> bool:
        """Whether the bid has yet to fall to that of an idle limiter."""
        return bool(self._bid)

    def keep(self) -> None:
        """Raises the want to the recent traffic, which large requests do not ask for in advance."""
        taken = self._bucket.taken + self._bucket.quick_taken
        recent = (self._amount + max(taken, 0.0)) / max(self._seconds, _SHORTEST)
        self.want = max(self.want, min(recent, self._bucket.capacity))
        self._spent = 0.0

    def is_news(self, deficit: float) -> bool:
        """Whether a shortage of `deficit` should be reported before the next measurement is due."""
        if self.want >= self._bucket.capacity:
            return False
        return not self.pressed or deficit / _HORIZON > 2 * self.want

    def measure(self, seconds: float, *, pooled: bool = False, held_back: bool = False) -> None:
        """Updates the want and the bid from the bucket's counts, which cover the last `seconds`.

        `pooled` says that the rate will go to the reserve, and `held_back` that more rate would not
        help the callers that were refused or kept waiting.
        """
        bucket = self._bucket
        # A caller that retries in a loop is one request, however often it was refused.
        refusal = min(bucket.refusal, self._bucket.capacity * max(self._bucket.burst, 1.0) + 1)
        refusal *= not held_back
        traffic = bucket.taken + refusal
        self._follow(traffic, bucket.calls + bool(refusal), seconds)
        self._since_refusal = 0.0 if refusal else self._since_refusal + seconds
        waiting = bucket.short or bucket.awaited or bucket.stamp - bucket.last_short < CALM
        self.pressed = bool(waiting or refusal) and not held_back
        need = self._ahead()
        if pooled and need and self._calls:
            # In a full pool the reserve has only the room that such wants bring it.
            need = max(need, self._amount / self._calls / bucket.burst)
        if self.pressed:
            deficit = max(bucket.backlog * bucket.short + refusal - bucket.available, 0.0)
            deficit += bucket.awaited
            need = max(need + deficit / _HORIZON, self._unhindered(bucket, seconds))
        keep = math.exp(-seconds / _STEADY_MEMORY) * bool(self._calls and not pooled)
        self._steady = self._steady * keep + traffic
        self._steady_over = (self._steady_over * keep + seconds) * bool(self._calls)
        # The reserve evens out the wants that go to it, so those need not be exact.
        if self.pressed or pooled or not self._is_cushioned():
            self._settle(min(need, bucket.capacity), loosely=self.pressed or pooled)
        else:
            self._settle_closely(need)
        self._rebid(traffic, seconds)
        keep = math.exp(-seconds / _SPENDING_MEMORY) * self.active
        self._spent = self._spent * keep + bucket.taken - bucket.drawn
        self._spent_over = self._spent_over * keep + seconds

    def _follow(self, traffic: float, calls: int, seconds: float) -> None:
        gap = self._seconds / self._calls if self._calls else _LONGEST
        self._silence = 0.0 if calls else self._silence + seconds
        keep = math.exp(-seconds / min(max(_CALLS * gap, _SHORTEST), _LONGEST))
        if self._silence > min(max(_SILENT_GAPS * gap, _SILENT), _LONGEST):
            keep = 0.0
        self._calls = self._calls * keep + calls
        self._amount = max(self._amount * keep + traffic, 0.0) if self._calls else 0.0
        self._seconds = self._seconds * keep + seconds if self._calls else 0.0

    def _ahead(self) -> float:
        """The rate to ask for in advance, so that callers do not have to wait.

        When traffic is uneven, a bucket that fills in advance overflows by about half a request in
        each burst. A busy pool cannot afford that waste if requests are large. So for large
        requests the limiter asks for nothing in advance, and callers wait until their backlog is
        granted. The exception is after a recent refusal, which shows that callers do not wait.
        """
        small = max(_SMALL * self._bucket.capacity * self._bucket.burst, 1.0)
        if self._amount > small * self._calls * 1.01 and self._since_refusal > _LONGEST:
            return 0.0
        return self._amount / max(self._seconds, _SHORTEST)

    def _unhindered(self, bucket: Bucket, seconds: float) -> float:
        """Estimates the rate that callers would have taken if none had been kept waiting.

        A waiting caller makes no more calls, so the backlog understates its demand. The estimate
        therefore uses the rate during the time when nobody was waiting.
        """
        if not (seconds and (bucket.calls or bucket.refused)):
            return self.want
        taken = max(bucket.taken, 0.0)
        has_room = bucket.drawn and not (bucket.refused or bucket.awaited or bucket.short)
        most = (_GROWTH_WITH_ROOM if has_room and bucket.rate else _GROWTH) * max(
            self.want, taken / seconds
        )
        free = seconds - bucket.starved
        return most if free < seconds / 10 else min((taken + bucket.refused) / free, most)

    def _settle(self, need: float, *, loosely: bool) -> None:
        # The fewer the calls, the noisier the rate, so the wider the band.
        margin = min(max(1.5 / math.sqrt(self._calls or 1.0), _NARROWEST), _WIDEST)
        if loosely:
            margin = _WIDEST
        if not need <= self.want <= min(need * (1 + margin) ** 2, self._bucket.capacity):
            self.want = min(need * (1 + margin), self._bucket.capacity)

    def _is_cushioned(self) -> bool:
        bucket = self._bucket
        enough = bucket.balance * self._calls >= _CUSHION * self._amount > 0
        return enough and bucket.balance >= _FULL * bucket.top and self._steady_over > _SHORTEST

    def _settle_closely(self, need: float) -> None:
        # A recent rate that is further from the average than noise would take it is a real change.
        noise = 1 + max(2 / math.sqrt(self._calls), _CLOSE)
        steady = min(max(self._steady / self._steady_over, need / noise), need * noise)
        if not steady * (1 - _CLOSE) <= self.want <= steady * (1 + 2 * _CLOSE):
            self.want = min(steady * (1 + _CLOSE / 2), self._bucket.capacity)

    def _rebid(self, traffic: float, seconds: float) -> None:
        recent = self._recent * math.exp(-seconds / _BID_MEMORY) + traffic / _BID_MEMORY
        self._recent = min(max(recent, 0.0), self._bucket.capacity)
        bid, floor = max(self._recent, self.want), _IDLE_BID * self._bucket.capacity
        if not self.active and bid <= floor:
            self._bid = 0.0
        elif not self.spare / 2 <= bid + floor <= self.spare * 2:
            self._bid = bid
