"""One resource's permits in one limiter."""

import math

from commonpool._limiter.traffic import Traffic

# Through rounding, a full bucket can have slightly less than a request of its own size.
_ROUNDING = 1e-10


class Bucket:
    """Fills at the granted rate, up to `top`, which is the rate times the burst.

    A caller that cannot draw from a reserve may ask for more than that. For it the overflow is kept
    separately in `saved`, up to the size of its request.
    """

    def __init__(self, name: str, stamp: float) -> None:
        self.name = name
        self.stamp = stamp
        self.rate = self.top = 0.0
        #: The pool's capacity and burst.
        self.capacity = self.burst = 0.0
        #: Its tenant's max, and the texts of `Resource.limits` in the protocol.
        self.max = math.inf
        self.limits: dict[str, str] = {}
        #: Whether nothing but a key can refuse it.
        self.is_unlimited = False
        #: Below zero after `adjust` has charged more than there was.
        self.balance = 0.0
        self.saved = self._largest_draw = 0.0
        #: `goal` is the amount to save for. It is the larger of `head`, which the first caller in
        #: the queue needs, and `expected`, the size of a large request that may come again.
        self.goal = self.head = self.expected = 0.0
        self.expected_until = math.inf
        #: False beside a reserve, where a caller that a cut leaves without room goes to draw.
        self.saves_for_head = True
        #: For how many seconds the bucket keeps saving for a request that may come again.
        self.memory = 0.0
        #: What all of the callers in the limiter's own queue need.
        self.backlog = 0.0
        #: What has been drawn from the reserve and not refunded, and what cuts have taken out of
        #: the bucket since the last report.
        self.refundable = self.returned = 0.0
        #: What the pool's quotas let it admit, and the level at which it asks for more.
        self.allowance, self.low = math.inf, 0.0
        #: What the fast path of `try_acquire` has decided, and what that of `acquire` has admitted,
        #: until `Counts.collect` passes it on. Python adds floats faster than whole numbers.
        self.quick_calls = self.quick_refusals = self.quick_taken = self.admitted = 0.0
        self.traffic = Traffic()

    @property
    def available(self) -> float:
        """The largest request that could go now."""
        return self.balance + self.saved

    def covers(self, amount: float) -> bool:
        """Whether a request of this size could go now."""
        return self.balance + self.saved >= amount * (1 - _ROUNDING)

    def fill(self, now: float) -> None:
        """Adds the permits earned up to `now`. A time earlier than the last one changes nothing."""
        elapsed = now - self.stamp
        if elapsed > 0:
            self.stamp = now
            self.add(self.rate * elapsed)

    def add(self, amount: float) -> None:
        """Puts permits in, or with an amount below zero takes them out."""
        balance, top = self.balance + amount, self.top
        if balance > top:
            if self.goal > top:
                self.saved = min(self.saved + balance - top, self.goal - top)
            balance = top
        self.balance = balance

    def spend(self, amount: float) -> None:
        """Takes the permits for a request. The caller has checked it with `covers`."""
        if amount <= self.balance:
            self.balance -= amount
        else:
            self.balance = min(self.balance, max(self.available - amount, 0.0))
            # Savings made for one huge request must not pay for a long burst of ordinary ones.
            self._largest_draw = max(self._largest_draw, amount)
            self.saved = min(max(self.saved - amount, 0.0), self._largest_draw)
        self.traffic.taken += amount
        self.traffic.calls += 1

    def set_rate(self, rate: float, permits: float = 0.0) -> None:
        """Applies a grant and the permits that came with it.

        Permits go back only with the room that they were in. Savings have none, and room that comes
        back before the next report will be filled again.
        """
        lost_room = self.top - rate * self.burst
        self.rate, self.top = rate, rate * self.burst
        self.balance += permits
        balance, available = self.balance, self.available
        self._trim()
        trimmed = min(balance - self.balance, available - self.available, lost_room)
        self.returned = max(self.returned + trimmed, 0.0)

    def empty(self) -> None:
        """Drops the rate and all permits when the lease ends. A negative balance is kept."""
        self.rate = self.top = self.saved = self.returned = 0.0
        self.balance = min(self.balance, 0.0)

    def set_head(self, amount: float) -> None:
        """Saves for the first caller in the queue, who inherits earlier savings up to `amount`."""
        self.head = amount
        self._trim()

    def expect(self, amount: float, now: float) -> None:
        """Saves for a request larger than the bucket, which is likely to come again."""
        if amount > self.top and amount >= self.expected:
            self.expected, self.expected_until = amount, now + self.memory
            self._trim()

    def stop_expecting(self) -> None:
        """Stops saving for a large request that did not come again."""
        self.expected = self._largest_draw = 0.0
        self.expected_until = math.inf
        self._trim()

    def time_to(self, amount: float) -> float:
        """Seconds until `amount` is available at the present rate, if there is room for it."""
        if self.covers(amount):
            return 0.0
        # The microsecond makes sure that the clock has moved by the next attempt.
        return (amount - self.available) / self.rate + 1e-6 if self.rate else math.inf

    def _trim(self) -> None:
        self.goal = max(self.head if self.saves_for_head else 0.0, self.expected)
        self.add(0.0)
        self.saved = min(self.saved, max(self.goal - self.balance, 0.0))


#: What a request takes from each bucket.
Needs = list[tuple[Bucket, float]]
