"""The check of the limiters' bound, made on what callers were admitted, by the world's clock."""

import math

from commonpool_broker.ledger.ledger import CLOCK_SLACK
from tests.faults.promise import BrokenPromiseError

_FASTEST_CLOCK = 1 / math.sqrt(CLOCK_SLACK)
_ROUNDING = 1e-6


class Bound:
    """For one rate: in any T seconds, admissions less refunds are at most capacity × (T + burst).

    Once there is a share, a second check counts it as spending all of the rate that it holds. There
    a request is large if it does not fit in the reserve that the shares leave.

    Every stretch of time that ends now has a level, which is its admissions less its refunds and
    less capacity × T. It may also have excuses: the one large request, and what each limiter on an
    event loop saved up for. Of the stretches with the same excuses, only the highest is kept.
    """

    def __init__(self, name, capacity, burst):
        self.name, self.capacity, self.burst = name, capacity, burst
        self._levels = {}
        self._at = 0.0
        self._shares, self._levels_with_shares = {}, {}

    def set_capacity(self, capacity, now):
        """A rise brings its room at once. A fall takes away room, and not what has been earned."""
        self.refund(max(self.capacity - capacity, 0.0) * self.burst, now)
        self.capacity = capacity

    def set_burst(self, burst, now):
        """As `set_capacity`."""
        self.refund(max(self.burst - burst, 0.0) * self.capacity, now)
        self.burst = burst

    def set_share(self, who, rate, until, now):
        self.refund(0.0, now)
        self._shares[who] = rate, until

    def refund(self, amount, now):
        fall = amount + self.capacity * _FASTEST_CLOCK * (now - self._at)
        self._levels = _lowered(self._levels, fall)
        for rate, until in self._shares.values():
            fall -= rate * max(min(now, until) - self._at, 0.0)
        self._levels_with_shares = _lowered(self._levels_with_shares, fall)
        self._at = now

    def start_again(self):
        """Nobody remembers the pool, so it starts full."""
        self._levels, self._levels_with_shares = {}, {}

    def admit(self, amount, now, excuses, reserve=math.inf):
        """`excuses` has the size of a request that may pass the bound, by who may make it."""
        self.refund(0.0, now)
        self._levels = self._raised(self._levels, amount, excuses, "callers")
        if self._shares:
            excuses = excuses | ({None: amount} if amount > reserve else {})
            self._levels_with_shares = self._raised(
                self._levels_with_shares, amount, excuses, "callers and shares"
            )

    def _raised(self, before, amount, excuses, whom):
        levels = {}
        for key, level in ({frozenset(): 0.0} | before).items():
            if excuses:
                earlier = dict(key)
                larger = {who: max(n, earlier.get(who, 0.0)) for who, n in excuses.items()}
                key = frozenset((earlier | larger).items())
            levels[key] = max(level + amount, levels.get(key, 0.0))
        for key, level in levels.items():
            most = self.capacity * self.burst + sum(size for _, size in key)
            if level > most + _ROUNDING:
                raise BrokenPromiseError(
                    f"at {self._at:.3f} s {whom} have had {level:g} of {self.name} "
                    f"beyond its rate, above {most:g}"
                )
        return levels


def _lowered(levels, fall):
    return {key: level - fall for key, level in levels.items() if level > fall}
