"""The bound where a pool has no reserve, on the real limiter, protocol and ledger.

In any T seconds all limiters admit, less refunds, at most capacity × (T + burst), plus the savings
of each limiter that was already there. Those are at most the largest request that it had been asked
for, and it can spend no more of them than twice the largest that it has admitted.
"""

import math
import random
from functools import partial

import numpy as np
import pytest

from benchmarks.callers import SimulatedLimiter
from commonpool._limiter.bucket import Bucket
from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool_broker.simulation.world import World

RATE = 100.0


@pytest.fixture(autouse=True)
def _no_reserve(monkeypatch):
    """As on a released replica."""
    monkeypatch.setattr(PoolSpec, "has_reserve", False)


class Limiter(SimulatedLimiter):
    def __init__(self, *args):
        super().__init__(*args)
        #: When each request was made, and its size.
        self.asked = []

    def try_acquire(self, amounts):
        self.asked.append((self.world.now, amounts))
        return self.try_on_loop(amounts)

    def acquire(self, amounts, *args, **kwargs):
        self.asked.append((self.world.now, amounts))
        super().acquire(amounts, *args, **kwargs)


class Run:
    def __init__(self, seed=0, policy="level", burst=1.0, replicas=1):
        pool = PoolSpec("api", policy, (ResourceSpec("n", RATE, True),), burst=burst, lease=3.0)
        self.world = World([pool], seed=seed, replicas=replicas)
        self.burst = burst
        self.limiters = []
        self.refunds = []

    def start(self, tenant=""):
        self.limiters.append(limiter := Limiter(self.world, "api", tenant))
        self.world.run(0.01)
        return limiter

    def drain(self, limiter, amount):
        for _ in range(1000):
            if not limiter.try_acquire(amount):
                return

    def adjust(self, limiter, amount):
        limiter.permits.adjust(limiter.permits.needs(amount, signed=True), self.world.now)
        self.refunds.append((self.world.now, min(amount, 0.0), -1))

    def admitted(self):
        return sum(amount for limiter in self.limiters for _, amount in limiter.admitted)

    def excess(self):
        """The most by which any interval passes the bound."""
        events = [(t, n, who) for who, one in enumerate(self.limiters) for t, n in one.admitted]
        time, amount, who = np.array(sorted(events + self.refunds)).T
        owners = range(len(self.limiters))
        # Limiters × events: the largest request that each has admitted so far.
        largest = np.array([np.maximum.accumulate(amount * (who == one)) for one in owners])
        asked = [np.array(limiter.asked).reshape(-1, 2).T for limiter in self.limiters]
        worst = -math.inf
        for start, first in zip(*np.unique(time, return_index=True), strict=True):
            saved = [[sizes[times < start].max(initial=0)] for times, sizes in asked]
            bound = RATE * (time[first:] - start + self.burst)
            bound += np.minimum(saved, 2 * largest[:, first:]).sum(axis=0)
            worst = max(worst, (amount[first:].cumsum() - bound).max())
        return worst


def short_lived_processes(run):
    for _ in range(30):
        limiter = run.start()
        run.drain(limiter, 5)
        run.world.run(0.1)
        run.drain(limiter, 5)
        limiter.client.leave()
        run.world.run(0.01)


def hand_overs(run):
    """Each newcomer takes a part of the pool from those before it, whose buckets were full."""
    limiters = []
    for _ in range(5):
        limiters.append(run.start())
        run.world.run(2)
    for limiter in limiters:
        run.drain(limiter, 2)


def oversized_requests_from_short_lived_processes(run):
    for _ in range(4):
        limiter = run.start()
        limiter.acquire(3 * RATE)
        while not limiter.admitted:
            run.world.run(0.1)
        limiter.client.leave()


def small_requests_after_a_huge_one(run):
    limiter = run.start()
    limiter.try_acquire(1e9)
    run.world.run(10)
    run.drain(limiter, 2)


def late_refunds(run):
    limiter = run.start()
    for _ in range(4):
        limiter.acquire(RATE)
    run.world.run(6)
    run.adjust(limiter, -4 * RATE)
    run.world.run(0.1)
    run.drain(limiter, 2)


def a_process_that_is_cut_off(run):
    lost, other = run.start(), run.start()
    run.world.run(2)
    lost.client.disconnect()
    run.world.run(8)
    for limiter in (lost, other):
        run.drain(limiter, 2)


def start_full(patch):
    def set_rate(bucket, rate, permits=0.0, real=Bucket.set_rate):
        first = not bucket.rate
        real(bucket, rate)
        bucket.add(bucket.top * first)

    patch.setattr(Bucket, "set_rate", set_rate)


def keep_the_top_through_a_cut(patch):
    def set_rate(bucket, rate, permits=0.0):
        bucket.rate, bucket.top = rate, max(bucket.top, rate * bucket.burst)

    patch.setattr(Bucket, "set_rate", set_rate)


def lend_to_a_large_request(patch):
    def time_to(bucket, amount, real=Bucket.time_to):
        return real(bucket, min(amount, bucket.top) or amount)

    patch.setattr(Bucket, "time_to", time_to)


def let_anyone_spend_the_savings(patch):
    def spend(bucket, amount):
        bucket.balance -= amount

    patch.setattr(Bucket, "spend", spend)


def refund_past_the_top(patch):
    def adjust(run, limiter, amount):
        limiter.permits.buckets["n"].top -= amount
        limiter.permits.buckets["n"].add(-amount)

    patch.setattr(Run, "adjust", adjust)


def outlive_the_lease(patch):
    forever = property(lambda _: math.inf, lambda *_: None)
    patch.setattr("commonpool._limiter.permits.Permits.until", forever, raising=False)


CASES = [
    (short_lived_processes, start_full),
    (hand_overs, keep_the_top_through_a_cut),
    (oversized_requests_from_short_lived_processes, lend_to_a_large_request),
    (small_requests_after_a_huge_one, let_anyone_spend_the_savings),
    (late_refunds, refund_past_the_top),
    (a_process_that_is_cut_off, outlive_the_lease),
]


@pytest.mark.parametrize(("scenario", "fault"), CASES)
def test_the_bound_holds_where_a_simpler_bucket_would_break_it(scenario, fault, monkeypatch):
    scenario(run := Run())
    assert run.admitted() >= 0.9 * RATE
    assert run.excess() <= 1e-6
    fault(monkeypatch)
    scenario(broken := Run())
    assert broken.excess() > RATE / 4


@pytest.mark.parametrize("seed", range(9))
def test_the_bound_holds_through_anything_at_random(seed):
    rng = random.Random(seed)
    run = Run(seed, ("level", "aimd")[seed % 2], rng.choice([0.1, 1.0, 3.0]), rng.choice([1, 2]))
    world, living = run.world, [run.start()]
    # Small requests leave the bound no slack, and large ones exercise the savings.
    sizes = [2, 3, 5] if seed % 3 else [2, 10, 40, 250]

    def settle(limiter, estimate, admitted):
        if admitted:
            change = estimate * rng.uniform(-1, 0.5)
            world.at(world.now + rng.random(), partial(run.adjust, limiter, change))

    while world.now < 25:
        limiter, size, dice = rng.choice(living), rng.choice(sizes), rng.random()
        if dice < 0.12 and len(living) < 5:
            living.append(run.start(rng.choice("ab")))
        elif dice < 0.2 and len(living) > 1:
            living.remove(limiter)
            rng.choice([limiter.client.leave, limiter.client.disconnect])()
            world.at(world.now + 4 * rng.random(), partial(run.drain, limiter, size))
        elif dice < 0.25:
            limiter.client.move_on()
        elif dice < 0.3:
            limiter.try_acquire(1e6)
        elif dice < 0.35:
            limiter.saturate(size, until=world.now + 1)
        elif dice < 0.4:
            world.run(2 * run.burst * rng.random())
            for each in living:
                run.drain(each, size)
        elif dice < 0.7:
            limiter.acquire(size, rng.choice([0.1, 3.0]), partial(settle, limiter, size))
        else:
            run.drain(limiter, size)
        world.run(rng.expovariate(8))
    assert run.admitted() > 0.2 * RATE * world.now
    assert run.excess() <= 1e-6
