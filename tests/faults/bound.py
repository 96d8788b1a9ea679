"""The check of the limiters' bound, made on what callers were admitted, by the world's clock."""

import math

from commonpool_broker.ledger.ledger import CLOCK_SLACK
from tests.faults.promise import BrokenPromiseError

_FASTEST_CLOCK = 1 / math.sqrt(CLOCK_SLACK)
_ROUNDING = 1e-6


class Bound:
    """For one rate: in any T seconds, admissions less refunds are at most capacity × (T + burst).

    Every stretch of time that ends now has a level, which is its admissions less its refunds and
    less capacity × T. It may also have excuses: the one large request, and what each limiter on an
    event loop saved up for. Of the stretches with the same excuses, only the highest is kept.
    """

    def __init__(self, name, capacity, burst):
        self.name, self.capacity, self.burst = name, capacity, burst
        self._levels = {}
        self._at = 0.0

    def set_capacity(self, capacity, now):
        """A rise brings its room at once. A fall takes away room, and not what has been earned."""
        self.refund(max(self.capacity - capacity, 0.0) * self.burst, now)
        self.capacity = capacity

    def refund(self, amount, now):
        fall = amount + self.capacity * _FASTEST_CLOCK * (now - self._at)
        self._levels = {key: level - fall for key, level in self._levels.items() if level > fall}
        self._at = now

    def start_again(self):
        """Nobody remembers the pool, so it starts full."""
        self._levels = {}

    def admit(self, amount, now, excuses):
        """`excuses` has the size of a request that may pass the bound, by who may make it."""
        self.refund(0.0, now)
        levels = {}
        for key, level in ({frozenset(): 0.0} | self._levels).items():
            if excuses:
                earlier = dict(key)
                larger = {who: max(n, earlier.get(who, 0.0)) for who, n in excuses.items()}
                key = frozenset((earlier | larger).items())
            levels[key] = max(level + amount, levels.get(key, 0.0))
        self._levels = levels
        for key, level in levels.items():
            most = self.capacity * self.burst + sum(size for _, size in key)
            if level > most + _ROUNDING:
                raise BrokenPromiseError(
                    f"at {now:.3f} s callers have had {level:g} of {self.name} beyond its rate, "
                    f"above {most:g}"
                )
