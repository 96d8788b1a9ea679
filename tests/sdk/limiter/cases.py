"""What the limiters' worked examples are written with."""

import itertools
import math
import random
from functools import partial

import pytest

from benchmarks.callers import SimulatedLimiter
from commonpool import _config as config
from commonpool_broker.server.admin import status
from commonpool_broker.simulation.world import World

#: One message takes this long. A draw is two messages, and six more if it borrows from a replica.
DELAY = 0.0005
AT_ONCE = 0.01


class Pool(World):
    """One pool `p`, whose limiters go to the replicas in turn. Times count from the last join."""

    def __init__(self, replicas, resources, settings=""):
        resources = resources if ":" in resources else f"n: {resources}"
        text = f"pools: {{p: {{policy: level, resources: {{{resources}}}, {settings}}}}}"
        super().__init__(config.parse(text.encode(), "pools").values(), replicas=replicas)
        self.delay = DELAY
        self.run(0.1)

    def limiters(self, tenants, **options):
        """One for each of the tenants' names, or else that many of the default tenant."""
        tenants = [""] * tenants if isinstance(tenants, int) else tenants
        limiters = [SimulatedLimiter(self, "p", tenant, **options) for tenant in tenants]
        self.run(0.05)
        self.began = self.now
        return limiters

    def after(self, seconds, action, *arguments):
        self.at(self.began + seconds, partial(action, *arguments))

    def every(self, gap, action, until, start=0.0):
        for step in range(round((until - start) / gap)):
            self.after(start + step * gap, action)

    def at_random(self, rate, action, until, seed=0):
        """Calls the action at random times, `rate` a second on average. Gives the times."""
        times = arrivals(random.Random(seed), rate, 0.0, until)
        for time in times:
            self.after(time, action)
        return times

    def run_to(self, seconds):
        self.run_until(self.began + seconds)

    def times(self, *limiters):
        return sorted(time - self.began for each in limiters for time, _ in each.admitted)

    def total(self, *limiters, start=0.0, end=math.inf):
        admitted = (entry for each in limiters for entry in each.admitted)
        return sum(amount for time, amount in admitted if start <= time - self.began < end)

    def burst_used(self, rate, *limiters):
        """The most by which any stretch of T seconds admitted more than `rate` × T."""
        level = worst = last = 0.0
        for time, amount in sorted(entry for each in limiters for entry in each.admitted):
            level, last = max(level - rate * (time - last), 0.0) + amount, time
            worst = max(worst, level)
        return round(worst, 6)

    def use(self):
        """The first resource's use a second, as each replica reports it."""
        pools = [broker.replica.pools["p"] for broker in self.brokers]
        return [status.describe(pool, self.now).resources[0].used for pool in pools]


def arrivals(rng, rate, start, end):
    times = itertools.accumulate((rng.expovariate(rate) for _ in itertools.count()), initial=start)
    return list(itertools.takewhile(lambda time: time < end, times))[1:]


def just_after(times, slack=AT_ONCE):
    """Equals a list of times that are no earlier than these, and at most `slack` later."""
    return pytest.approx([time + slack / 2 for time in times], abs=slack / 2 + 1e-6)
