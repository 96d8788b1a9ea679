"""The reserve of one rate in a fake pool."""

import math

from commonpool._fake.counts import SLACK


class FakeBucket:
    """A token bucket that starts full, and pays for large requests as the broker's reserve does."""

    def __init__(self, rate: float, period: float, burst: float, now: float) -> None:
        self.rate, self._burst, self._stamp, self._goal = 0.0, burst, now, 0.0
        self.level = self._saved = self._top = self._most_debt = math.inf
        self.resize(rate, period)

    def resize(self, rate: float, period: float) -> None:
        """Sets the rate. The largest overdraft is what it earns in `period`, its written unit."""
        self.rate, self._top = rate, rate * self._burst
        self._most_debt = max(max(rate * period, 1.0) - self._top, 0.0)
        self.level, self._saved = min(self.level, self._top), min(self._saved, self._most_debt)

    def fill(self, now: float) -> None:
        """Adds what has been earned up to `now`."""
        self.add(self.rate * (now - self._stamp))
        self._stamp = now

    def add(self, amount: float) -> None:
        """Puts permits in, or takes them out. What overflows is saved for a large request."""
        self.level += amount
        if (overflow := self.level - self._top) > 0:
            self.level = self._top
            self._saved = min(self._saved + overflow, max(self._most_debt, self._goal - self._top))

    def is_oversized(self, amount: float) -> bool:
        """Whether a request is too large to overdraw."""
        return amount > (self._top + self._most_debt) * SLACK

    def wait(self, amount: float, ahead: float) -> float:
        """Seconds until a request can go, after `ahead` permits have gone to earlier ones."""
        if not (amount and self.rate):
            return math.inf if amount else 0.0
        self._goal = max(self._goal, amount)
        lacking = ahead + min(amount, self._top) / SLACK - self.level
        lacking += max(amount / SLACK - self._top - self._saved, 0.0)
        return max(lacking, 0.0) / self.rate

    def take(self, amount: float) -> None:
        """Spends a request that need not wait."""
        if amount <= self._top:
            self.level -= amount
        elif self._saved * SLACK >= self._most_debt and not self.is_oversized(amount):
            self.level, self._saved, self._goal = self.level - amount, self._most_debt, 0.0
        else:
            self.level = self._saved = self._goal = 0.0
