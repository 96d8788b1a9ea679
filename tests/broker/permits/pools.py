"""What the reserve's worked examples are written with. The world checks the bound throughout."""

import math
from itertools import pairwise

from commonpool._model.spec import PoolSpec, ResourceSpec
from tests.faults.limiter_world import LimiterWorld
from tests.faults.world import POOL

#: Long enough for a draw that borrows from another replica.
MOMENT = 0.05


def start(*replicas, rate=10.0, burst=1.0, written_over=1.0, count=2, timeout=1.0, **settings):
    """A settled, full pool with a lease of 10 s, and then a quiet limiter on each replica named."""
    resource = ResourceSpec("a", rate, rate=True, period=written_over)
    spec = PoolSpec(POOL, "level", (resource,), lease=10.0, round=60.0, burst=burst, **settings)
    world = LimiterWorld(spec, replicas=count, timeout=timeout)
    limiters = [world.limiter(replica) for replica in replicas]
    world.run(0.3)
    return world, *limiters


def ask(limiter, amount, timeout=math.inf):
    limiter.acquire({"a": amount}, timeout)


def gets(limiter, amount, seconds=2 * MOMENT):
    """Whether a caller that does not wait is admitted."""
    answers = []
    limiter.try_acquire({"a": amount}, answers.append)
    limiter.world.wait_for(lambda: answers, seconds + MOMENT, step=0.002)
    return answers == [True]


def drain(limiter, amount):
    """Takes that amount until it is refused, and gives the total."""
    total = 0
    while gets(limiter, amount):
        total += amount
    return total


def taken(*limiters, since=0.0):
    return sum(n["a"] for limiter in limiters for at, n in limiter.admitted if at >= since)


def longest_gap(*limiters, since):
    """The longest time with no admission."""
    times = [at for limiter in limiters for at, _ in limiter.admitted if at >= since]
    times = sorted([since, *times, limiters[0].world.now])
    return max(later - earlier for earlier, later in pairwise(times))
