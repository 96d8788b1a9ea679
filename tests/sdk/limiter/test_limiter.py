"""The limiter on real threads and a real broker."""

import random
import time
from dataclasses import replace
from operator import attrgetter

import pytest

from benchmarks.limiter import worst_excess
from commonpool import Limiter, UsageError, WaitTimeoutError
from commonpool.testing import FakeClient
from tests.live import eventually
from tests.sdk.scripts import stopped

POOLS = """
pools:
  api: {policy: level, resources: {requests: 200/s}}
  paper: {policy: aimd, resources: {requests: 200/s}}
  llm: {policy: level, burst: 200ms, resources: {requests: 100/s, tokens: 1000/s, disk: 5}}
  ordered: {policy: level, burst: 2h, resources: {requests: 1/h}}
  brief: {policy: level, lease: 1s, resources: {requests: 200/s}}
  tight: {policy: level, burst: 100ms, resources: {requests: 500/s}}
"""


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module(POOLS)


@pytest.mark.parametrize("pool", ["api", "paper"])
def test_permits_come_no_faster_than_the_rate(connect, pool):
    start = time.monotonic()
    limiter = connect().limiter(pool)
    for _ in range(65):
        limiter.acquire(4, timeout=30)
    assert time.monotonic() - start >= (65 * 4 - 200) / 200


def test_a_client_has_one_limiter_for_a_pool(connect):
    client = connect()
    assert client.limiter("api") is client.limiter("api")
    assert client.limiter("api") is not client.limiter("paper")


def test_a_request_larger_than_the_bucket_overdraws_and_the_next_waits_that_out(connect):
    start, limiter = time.monotonic(), connect().limiter("llm")
    for _ in range(2):
        limiter.acquire({"requests": 1, "tokens": 600}, timeout=30)
    assert time.monotonic() - start >= 0.6


def test_threads_are_served_in_the_order_that_they_came(connect, background):
    limiter = connect().limiter("ordered")
    limiter.acquire(2, timeout=30)
    waits = []
    for amount in (0.9, 0.1, 0.5, 0.2):
        waits.append(background(limiter.acquire, amount))
        eventually(lambda: limiter._permits.draws.waiting == len(waits))
    limiter.adjust(-0.5)
    assert not limiter.try_acquire(0.1)
    for served, refund in enumerate((0.4, 0.1, 0.5, 0.2), 1):
        assert not waits[served - 1].done()
        limiter.adjust(-refund)
        waits[served - 1].result(30)


def test_an_outage_stops_permits_and_waiters_go_on_after_it(broker, connect, background):
    limiter = connect().limiter("brief")
    limiter.acquire(timeout=30)
    with stopped(broker.process):
        # One lease, on the clock that the limiter reads.
        time.sleep(1)
        assert not limiter.try_acquire()
        with pytest.raises(WaitTimeoutError, match=r"no broker at .* for a whole lease"):
            limiter.acquire(timeout=0.01)
        waiting = background(limiter.acquire)
    waiting.result(30)


def test_processes_that_come_and_go_stay_within_the_bound(script):
    code = """
        import time
        from commonpool import Client

        for _ in range(4):
            with Client() as client:
                limiter = client.limiter("tight")
                for _ in range(50):
                    before = time.monotonic()
                    limiter.acquire()
                    print(before, time.monotonic(), 1)
    """
    programs = [script(code) for _ in range(3)]
    permits = [tuple(map(float, line.split())) for one in programs for line in one.finish()]
    assert len(permits) == 600
    assert worst_excess(permits, 500) <= 500 * 0.1 + 3


def with_own_bucket(resource, rate):
    """A fake client whose limiter of "api" has a full bucket of its own, and no reserve."""
    client = FakeClient(rates={"api": {resource: rate}})
    specs = client._broker._specs
    specs["api"] = replace(specs["api"], fallback="keep")
    client._limiter(Limiter, "api", for_loop=False)._permits.buckets[resource].add(rate)
    return client


@pytest.mark.parametrize("seed", range(10))
def test_the_short_cut_in_try_acquire_decides_as_the_long_way_does(seed, monkeypatch):
    rng, now = random.Random(seed), 0.0
    of_limiter = ("_limiter.limiter", "_limiter.decider", "_limiter.membership")
    for module in (
        *of_limiter,
        "_fake.broker",
        "_fake.reserve",
        "_fake.clock",
        "_transport.seating",
    ):
        monkeypatch.setattr(f"commonpool.{module}.monotonic", lambda: now)
    clients = [with_own_bucket("n", 10) for _ in range(2)]
    quick, plain = limiters = [client.limiter("api") for client in clients]
    long_ways = []
    admit = quick._permits.admit
    quick._permits.admit = lambda *args, **more: long_ways.append(args) or admit(*args, **more)

    def outcome(call, *args):
        try:
            return call(*args)
        except UsageError as error:
            return str(error)

    def long_way(amounts):
        return plain._permits.admit(plain._permits.needs(amounts), now)

    odd = [0, 0.0, -1, -0.5, float("nan"), True, "1", 10**400, {}, {"m": 1}, {"n": None}, 25]
    for _ in range(600):
        now += rng.choice([0, 0.01, 0.1, 0.1, 2]) * rng.random()
        dice, amount = rng.random(), rng.uniform(-8, 8)
        for client, limiter in zip(clients, limiters, strict=True):
            if dice < 0.02:
                client.set_capacity("api", {"n": 12 + amount})
            elif dice < 0.04:
                limiter.adjust(amount)
            elif dice < 0.045:
                limiter.pause(0.2)
            elif dice < 0.05:
                limiter._permits.until = now
                assert not limiter.try_acquire()
                limiter._permits.until = now + 1e6
            elif dice < 0.1:
                limiter._member.holder.tick(now)
        amounts = rng.choice(odd if dice > 0.95 else [None, 1, 2.5, 7, {"n": 3}])
        assert outcome(quick.try_acquire, amounts) == outcome(long_way, amounts)
        quick._holder.count_outcomes()
        buckets = [limiter._permits.buckets["n"] for limiter in limiters]
        traffic = attrgetter(*buckets[0].traffic.__slots__)
        assert traffic(buckets[0].traffic) == traffic(buckets[1].traffic)
    assert 50 < len(long_ways) < 550, "both ways must be tried"


def test_threads_that_race_never_share_a_permit(background):
    limiter = with_own_bucket("n", 20_000).limiter("api")
    limiter._permits.buckets["n"].rate = 0.0
    runs = [background(lambda: sum(limiter.try_acquire() for _ in range(8000))) for _ in range(4)]
    assert sum(run.result(60) for run in runs) == 20_000
