"""The limiter on real threads and a real broker."""

import inspect
import random
import time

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
  hourly: {policy: level, burst: 1h, resources: {requests: 1/h}}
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


def test_a_timeout_takes_nothing_and_says_what_the_pool_earns(connect):
    limiter = connect().limiter("hourly")
    limiter.acquire(0.5, timeout=30)
    for timeout in (0, 0.05):
        with pytest.raises(WaitTimeoutError, match=r"'hourly' within .* 0.0002778 requests/s"):
            limiter.acquire(timeout=timeout)
    limiter.acquire(0.5, timeout=30)
    assert not limiter.try_acquire(0.5)


def test_a_pause_is_named_in_the_timeout(connect):
    limiter = connect().limiter("api")
    limiter.pause(3600)
    assert not limiter.try_acquire()
    with pytest.raises(WaitTimeoutError, match=r"paused for 3\d{3}\.\d s more"):
        limiter.acquire(timeout=0.01)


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
    client._broker._terms["api"].reserve = False
    client._limiter(Limiter, "api", for_loop=False)._permits.buckets[resource].add(rate)
    return client


class TestDecorator:
    @pytest.fixture
    def limiter(self):
        """Ten permits, and no more to come."""
        limiter = with_own_bucket("requests", 10).limiter("api")
        limiter._permits.buckets["requests"].rate = 1e-9
        return limiter

    def test_it_acquires_before_each_call_and_keeps_the_function(self, limiter):
        @limiter
        def add(a, b=1):
            """Adds."""
            return a + b

        assert [add(1), add(1, b=5)] == [2, 6]
        assert (add.__name__, add.__doc__) == ("add", "Adds.")
        assert str(inspect.signature(add)) == "(a, b=1)"
        assert [limiter.try_acquire(9), limiter.try_acquire(8)] == [False, True]

    def test_it_takes_amounts_and_a_timeout(self, limiter):
        calls = []
        send = limiter({"requests": 6}, timeout=0)(calls.append)
        send("first")
        with pytest.raises(WaitTimeoutError):
            send("second")
        assert calls == ["first"]

    def test_a_mistake_shows_where_it_is_written(self, limiter):
        async def stream():
            yield

        for decorate in (
            lambda: limiter({"tokens": 1}),
            lambda: limiter(-1),
            lambda: limiter(timeout=-1),
            lambda: limiter(1)("text"),
            lambda: limiter(stream),
        ):
            with pytest.raises(UsageError):
                decorate()


@pytest.mark.parametrize("seed", range(10))
def test_the_short_cut_in_try_acquire_decides_as_the_long_way_does(seed, monkeypatch):
    rng, now = random.Random(seed), 0.0
    for module in ("_limiter.limiter", "_limiter.membership", "_fake.broker", "_transport.seating"):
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
        quick._permits.count_quick()
        buckets = [limiter._permits.buckets["n"] for limiter in limiters]
        for field in ("calls", "taken", "refused", "refusal"):
            assert getattr(buckets[0], field) == getattr(buckets[1], field)
    assert 50 < len(long_ways) < 550, "both ways must be tried"


def test_threads_that_race_never_share_a_permit(background):
    limiter = with_own_bucket("n", 20_000).limiter("api")
    limiter._permits.buckets["n"].rate = 0.0
    runs = [background(lambda: sum(limiter.try_acquire() for _ in range(8000))) for _ in range(4)]
    assert sum(run.result(60) for run in runs) == 20_000
