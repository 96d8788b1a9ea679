"""Turns a limiter's traffic into the rate that it asks the pool for."""

import math

from commonpool._limiter.bucket import Bucket

#: A limiter is idle when it has had no call for this many seconds.
IDLE = 10.0
# Traffic is averaged over about this many calls, or over `IDLE` seconds if that is shorter.
_CALLS = 40.0
# New traffic is averaged with this many seconds of silence, so that one call is not a high rate.
_HEAD_START = 0.5
# A want is this factor above the need, and stays until it is as far from where it should be.
_MARGIN = 1.25
# While callers lack permits, the want grows by this factor at each measurement.
_GROWTH = 4.0
# While the pool is short, a limiter keeps this fraction of a burst of its own traffic.
_CUSHION = 0.2
# The bid of a limiter without traffic, as a fraction of the capacity.
_IDLE_BID = 0.01


class Demand:
    """A limiter's want and bid for one resource. Steady traffic changes neither."""

    def __init__(self, bucket: Bucket) -> None:
        self.want = 0.0
        #: Whether the want must grow, and for how many seconds no caller has lacked permits.
        self.pressed, self.calm = False, math.inf
        #: For how many seconds there has been no call.
        self.silence = IDLE
        self._bucket = bucket
        # Sums that fade together, so that their ratios are averages.
        self._calls = self._taken = self._drawn = 0.0
        self._seconds = _HEAD_START
        # The rate in the latest measurement, and the last request that lacked permits.
        self._latest = self._lacked = 0.0
        self._bid = 0.0

    @property
    def active(self) -> bool:
        """Whether there is traffic."""
        return self.silence < IDLE

    @property
    def calls(self) -> float:
        """Admitted calls a second."""
        return self._calls / self._seconds

    @property
    def rate(self) -> float:
        """What they take each second."""
        return max(self._taken, 0.0) / self._seconds

    @property
    def spending(self) -> float:
        """The part of that which comes from the limiter's own bucket."""
        return max(self._taken - self._drawn, 0.0) / self._seconds if self._bucket.rate else 0.0

    @property
    def spare(self) -> float:
        """The weight of this limiter's bid for capacity that nobody asks for."""
        return min(self._bid, self._bucket.capacity) + _IDLE_BID * self._bucket.capacity

    def measure(self, seconds: float, *, could_grow: bool) -> None:
        """Takes the bucket's traffic, which covers the last `seconds`.

        `could_grow` says whether a larger want could bring permits to callers that lack them.
        """
        traffic = self._bucket.traffic
        lacks = bool(traffic.lacked) or traffic.queued > seconds / 10
        self.pressed, self.calm = lacks and could_grow, 0.0 if lacks else self.calm + seconds
        calls = max(traffic.calls, seconds * max(self.calls, _CALLS / IDLE))
        keep = math.exp(-calls / _CALLS)
        self._seconds = self._seconds * keep + seconds
        self._calls = self._calls * keep + traffic.calls
        self._taken = self._taken * keep + traffic.taken
        self._drawn = self._drawn * keep + traffic.drawn
        self._latest = max(traffic.taken, 0.0) / seconds
        self._lacked = traffic.lacked or self._lacked
        self.silence = 0.0 if traffic.calls or traffic.lacked else self.silence + seconds
        if not self.active:
            self._rest()
        elif self.rate > 2 * self._bid:
            self._bid = self.rate

    def choose_want(
        self, *, holds_rate: bool, can_draw: bool, has_rivals: bool, pool_is_short: bool
    ) -> None:
        """Sets the want, for the limiter's own bucket or else for the reserve.

        `has_rivals` says that other members hold rates, so that too high a want costs them.
        """
        bucket, rate = self._bucket, self.rate
        one_request = max(self._taken / (self._calls or math.inf), self._lacked)
        if self.pressed:
            # Callers that wait or give up hide how much they would take.
            need = _GROWTH * max(self.want, rate, self._latest, self._lacked / bucket.burst)
        elif not holds_rate:
            # The reserve evens these wants out, so they need not be exact.
            most = 3 * rate + (0.0 if has_rivals else bucket.capacity / 8)
            if rate <= self.want and ((rate and self.want <= most) or self.calm < 1):
                return
            need = 2 * rate
        elif pool_is_short:
            # It asks for less while it has permits to spare, so none of its rate overflows. A cut
            # hands the permits that no longer fit back to the reserve.
            one_request = self._lacked * (not can_draw)
            cushion = max(rate * bucket.burst * _CUSHION, one_request)
            need = rate + 2 * (cushion - bucket.available) / bucket.burst
            need = max(need, self._latest / 4, one_request / bucket.burst)
        else:
            refill = max(rate - max(bucket.balance, 0.0) / bucket.burst, 0.0)
            need = (rate + one_request / bucket.burst) * _MARGIN + refill
        need = min(need, bucket.capacity)
        if self.pressed or not need / _MARGIN <= self.want <= min(need * _MARGIN, bucket.capacity):
            self.want = need

    def _rest(self) -> None:
        self._calls = self._taken = self._drawn = self._latest = self._lacked = self._bid = 0.0
        self._seconds, self.silence = _HEAD_START, IDLE
