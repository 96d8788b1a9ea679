"""The check of a tenant's max, made on what its callers were admitted, by the world's clock.

In any T seconds a tenant's limiters admit, less refunds, at most max × (T + burst). Only these can
come on top:

1. What one request has beyond max × burst, and one saved-up request for each limiter on a loop.
2. Permits that were on their way to a caller when the T seconds began.
3. What the replica that granted the last draw did not know by then. That is other replicas' draws
   of which no gossip had reached it, and rates granted since it last read the books, with their
   room. Gossip of a refund counts from when it arrives.
4. Whatever was admitted before that replica made its copy of the bucket, which starts full.

While the max or the burst changes, the larger value applies.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

from commonpool_broker.ledger.ledger import CLOCK_SLACK
from commonpool_broker.permits.part import RESERVATION_TIME
from tests.faults.promise import BrokenPromiseError

_FASTEST_CLOCK = 1 / math.sqrt(CLOCK_SLACK)
_ROUNDING = 1e-6


@dataclass(eq=False)
class _Copy:
    """What one replica has been told of the tenant."""

    most: float = 0.0
    burst: float = 0.0
    #: The rate that the tenant's members held when it last read the books.
    held: float = 0.0
    #: What they have earned beyond that, in all.
    unseen: float = 0.0
    untold: list = field(default_factory=list)


@dataclass(eq=False)
class _Change:
    """A draw, or with an amount below zero a refund or a draw that was given back."""

    copy: _Copy
    amount: float
    at: float
    #: Until when a draw is on its way.
    ends: float
    heard_at: dict = field(default_factory=dict)


@dataclass(eq=False)
class _Stretch:
    """It ends now. Its level is its admissions less its refunds and less max × T."""

    start: float
    room: float
    #: For each copy, its `unseen` at the start, and the most room that it has not known of since.
    unseen: dict
    unseen_room: Counter = field(default_factory=Counter)
    level: float = 0.0
    excuses: Counter = field(default_factory=Counter)


class MaxBound:
    """For one tenant and one rate. Replicas are named by their pools."""

    def __init__(self, world, tenant, name):
        self.tenant, self.name = tenant, name
        self._world = world
        self._copies, self._changes, self._draws, self._stretches = {}, [], {}, []
        self._last_draw = None
        self._at = self._most = self._room = self._held = 0.0

    def follow(self):
        """Call it after the limits or the rates of the tenant's limiters may have changed."""
        world, name = self._world, self.name
        seconds, self._at = (world.now - self._at) * _FASTEST_CLOCK, world.now
        self._copies = {p: c for p, c in self._copies.items() if world.is_running(p)}
        copies = self._copies.values()
        for copy in copies:
            copy.unseen += max(self._held - copy.held, 0.0) * seconds
        fall = self._most * seconds
        self._most = max([world.promise.limit(self.tenant, name), *(c.most for c in copies)])
        self._room = self._most * max([world.bounds[name].burst, *(c.burst for c in copies)])
        self._held = sum(
            limiter.rates_at(limiter.client.now).get(name, 0.0)
            for limiter in world.limiters
            if limiter.client.tenant == self.tenant
        )
        unseen_room = +Counter({copy: (self._held - copy.held) * copy.burst for copy in copies})
        for stretch in self._stretches:
            stretch.level -= fall
            stretch.room = max(stretch.room, self._room)
            if unseen_room:
                stretch.unseen_room |= unseen_room

    def read_books(self, pool, most, held, burst):
        """A replica has taken the tenant's max, and what its members hold."""
        self.follow()
        copy = self._copies.setdefault(pool, _Copy())
        copy.most, copy.held, copy.burst = most, held, burst
        self.follow()

    def draw(self, pool, request, amount, *, is_told):
        """A replica has granted a draw. It tells nobody if it knows of no other replica."""
        self._begin()
        if change := self._change(pool, amount, is_told):
            self._last_draw = self._draws[request] = change

    def end_draw(self, request):
        if change := self._draws.pop(request, None):
            change.ends = min(change.ends, self._world.now)

    def give_back(self, pool, amount, *, is_told):
        """A replica has put permits back in its copy."""
        self._change(pool, -amount, is_told)

    def tell(self, pool):
        """The changes that a replica's gossip must carry, if it is sent now."""
        if (copy := self._copies.get(pool)) is None:
            return []
        changes, copy.untold = copy.untold, []
        return changes

    def hear(self, pool, changes):
        for change in changes if pool in self._copies else ():
            change.heard_at[self._copies[pool]] = self._world.now

    def refund(self, amount):
        for stretch in self._stretches:
            stretch.level -= amount

    def admit(self, amount, saved_up):
        """`saved_up` has the size of a request that was saved up for, by its limiter."""
        self._begin()
        least = min((c.most * c.burst for c in self._copies.values()), default=self._room)
        excuses = Counter(saved_up | {None: amount - least})
        for stretch in self._stretches:
            stretch.level += amount
            stretch.excuses |= excuses
            most = stretch.room + stretch.excuses.total() + _ROUNDING
            if stretch.level > most and stretch.level > (most := most + self._unknown(stretch)):
                raise BrokenPromiseError(
                    f"from {stretch.start:.3f} s to {self._at:.3f} s tenant {self.tenant} has had "
                    f"{stretch.level:g} of {self.name} beyond its max, above {most:g}"
                )

    def _begin(self):
        self.follow()
        recent = self._at - RESERVATION_TIME
        self._stretches = [s for s in self._stretches if s.level > 0 or s.start > recent]
        unseen = {copy: copy.unseen for copy in self._copies.values()}
        self._stretches.append(_Stretch(self._at, self._room, unseen))
        self.follow()

    def _change(self, pool, amount, is_told):
        if (copy := self._copies.get(pool)) is None:
            return None
        now = self._world.now
        change = _Change(copy, amount, now, now + RESERVATION_TIME * _FASTEST_CLOCK, {copy: now})
        self._changes.append(change)
        if is_told:
            copy.untold.append(change)
        return change

    def _unknown(self, stretch):
        """Exceptions 2 to 4."""
        start, last = stretch.start, self._last_draw
        total = sum(c.amount for c in self._changes if c.amount > 0 and c.at < start <= c.ends)
        if last is None or last.at < start:
            return total
        if last.copy not in stretch.unseen:
            return math.inf
        for change in self._changes:
            heard_at = change.heard_at.get(last.copy, math.inf)
            if change.amount > 0 and start <= change.at and heard_at > last.at:
                total += change.amount
            elif change.amount < 0 and change.at < start <= heard_at <= last.at:
                total -= change.amount
        return total + last.copy.unseen - stretch.unseen[last.copy] + stretch.unseen_room[last.copy]
