"""What the quotas' simulated tests are written with."""

import random
from bisect import bisect_right
from itertools import accumulate

from benchmarks.callers import SimulatedLimiter
from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool_broker.simulation.world import World

POOL = "api"
HOUR = 3600.0


def spec(rate, *quotas, per_key=(), burst=1.0, **settings):
    resource = ResourceSpec("a", rate, rate=True, quotas=quotas, per_key=per_key)
    return PoolSpec(POOL, "level", (resource,), burst=burst, **settings)


def two_rates(rate, of_a, of_b=()):
    pairs = (("a", of_a), ("b", of_b))
    resources = tuple(ResourceSpec(name, rate, rate=True, quotas=each) for name, each in pairs)
    return PoolSpec(POOL, "level", resources, burst=1.0)


def start(pool, limiters=1, *, replicas=1, tenants=None, for_loop=False):
    """A world whose books' clock reads the world's time, and its limiters."""
    world = World([pool], replicas=replicas)
    world.delay = 0.0005
    names = tenants or [""] * limiters
    each = [SimulatedLimiter(world, POOL, name, for_loop=for_loop) for name in names]
    world.run(0.5)
    return world, *each


def gets(limiter, amount=1, key=""):
    """Whether a caller that does not wait is admitted."""
    answers = []
    limiter.try_acquire(amount, answers.append, key)
    while not answers:
        limiter.world.run(0.002)
    return answers[0]


def offer(limiter, rate, seconds, amount=1, *, on_loop=False):
    """Has a limiter try at random times for that long."""
    world, rng = limiter.world, random.Random(limiter.world.random.random())
    ends = world.now + seconds

    def call():
        (limiter.try_on_loop if on_loop else limiter.try_acquire)(amount)
        if (at := world.now + rng.expovariate(rate)) < ends:
            world.at(at, call)

    world.at(world.now + rng.expovariate(rate), call)


def admissions(*limiters):
    return sorted(each for limiter in limiters for each in limiter.admitted)


def taken(*limiters, since=0.0, until=float("inf")):
    return sum(amount for at, amount in admissions(*limiters) if since <= at < until)


def fullest(seconds, *limiters):
    """The most that was admitted in any stretch of that length."""
    times, amounts = zip(*admissions(*limiters), strict=True)
    sums = [0, *accumulate(amounts)]
    return max(sums[bisect_right(times, at + seconds)] - sums[i] for i, at in enumerate(times))


def quota_of(world, replica=0):
    """The pool's first quota, as that replica has it."""
    return next(iter(world.brokers[replica].replica.pools[POOL].quotas.quotas.values()))


def redefine(world, pool, replicas=None):
    world.specs = {POOL: pool}
    for broker in world.brokers if replicas is None else [world.brokers[i] for i in replicas]:
        broker.define()
