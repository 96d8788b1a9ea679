"""What the callers of limiters were admitted: whether the bound held, and who went unserved."""

import itertools
import math
from bisect import bisect_right
from collections import defaultdict
from typing import NamedTuple

from commonpool_broker.load.bound import fullest_stretch


class Rate(NamedTuple):
    capacity: float
    burst: float
    #: A sliding quota's amount and period.
    quota: tuple[float, float] | None = None


class Call(NamedTuple):
    before: float
    after: float
    amount: float
    admitted: bool


class Overrun(NamedTuple):
    pool: str
    began: float
    ended: float
    admitted: float
    bound: float


class Service(NamedTuple):
    #: The longest time from one client's call until that call or a later one was admitted.
    unserved: float
    #: When that time ended.
    resumed: float
    #: The part of all calls that was admitted.
    admitted: float


class Admissions:
    """`rates` is by pool. Each client makes one call at a time to each pool."""

    def __init__(self, rates):
        self.rates = rates
        self._calls = defaultdict(lambda: defaultdict(list))
        self._fresh_starts = []
        self._forgotten = []

    def add(self, client, pool, *call):
        self._calls[pool][client].append(Call(*call))

    def start_afresh(self, at):
        """Neither Redis nor any running replica remembers the pools, so they start full again."""
        self._fresh_starts.append(at)
        self.forget_counts(at, at)

    def forget_counts(self, began, ended):
        """The books were lost while a replica was away, so windows about then may admit more."""
        self._forgotten.append((began, ended))

    def quota_overruns(self):
        """The first window above its quota, for each pool that has one."""
        overruns = (self._quota_overrun(p, *r.quota) for p, r in self.rates.items() if r.quota)
        return [overrun for overrun in overruns if overrun]

    def overruns(self):
        """The worst stretch above the bound, for each pool and each fresh start that has one."""
        return [
            Overrun(pool, began, ended, stretch.admitted, capacity * (ended - began + burst))
            for pool, (capacity, burst, _) in self.rates.items()
            for stretch in self._fullest(pool, -math.inf, math.inf)
            for began, ended in [stretch[:2]]
            if stretch.is_over
        ]

    def burst_used(self, start, end):
        """The most of any pool's burst that a stretch used. Above 1 the bound is broken."""
        stretches = (each for pool in self.rates for each in self._fullest(pool, start, end))
        return max((stretch.burst_used for stretch in stretches), default=0.0)

    def last_admitted(self, pool, client):
        calls = reversed(self._calls[pool][client])
        return next((call.after for call in calls if call.admitted), -math.inf)

    def service(self, pool, clients, start, end):
        """How those clients fared. One that is still unserved at the end counts up to then."""
        waits, outcomes = [(0.0, start)], []
        for client in clients:
            since = None
            for call in self._calls[pool][client]:
                if start <= call.after <= end:
                    outcomes.append(call.admitted)
                    since = max(call.before, start) if since is None else since
                    if call.admitted:
                        waits.append((call.after - since, call.after))
                        since = None
            if since is not None:
                waits.append((end - since, end))
        return Service(*max(waits), sum(outcomes) / len(outcomes) if outcomes else 1.0)

    def _quota_overrun(self, pool, amount, period):
        calls = sorted(c for own in self._calls[pool].values() for c in own if c.admitted)
        for index, first in enumerate(calls):
            began, ended = first.before, first.before + period
            if not any(began <= end and start <= ended for start, end in self._forgotten):
                later = calls[index : bisect_right(calls, (ended,))]
                if (total := sum(c.amount for c in later if c.after < ended)) > amount + 1e-6:
                    return Overrun(pool, began, ended, total, amount)
        return None

    def _fullest(self, pool, start, end):
        edges = [start, *(at for at in self._fresh_starts if start < at < end), end]
        for since, until in itertools.pairwise(edges):
            calls = (
                call[:3]
                for own in self._calls[pool].values()
                for call in own
                if call.admitted and since <= call.before and call.after <= until
            )
            yield fullest_stretch(calls, *self.rates[pool][:2])
