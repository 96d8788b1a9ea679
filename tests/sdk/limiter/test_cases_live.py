"""What a pool's limiters admit together, through the public API, real brokers and Redis.

A Client stands for a process. A loaded machine may stall anything, so "at once" is within
`AT_ONCE` seconds, on a pool that would take far longer to earn the request. Other times are only
lower bounds. test_cases.py has the exact ones.
"""

import asyncio
import contextlib
import itertools
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from commonpool import Client, WaitTimeoutError, aio
from commonpool.v1.admin_pb2 import ListPoolsRequest
from commonpool.v1.admin_pb2_grpc import AdminServiceStub
from commonpool_broker.cli.launch import LocalBroker
from tests.live import command, eventually, metric, samples
from tests.redis_servers import Server
from tests.sdk.limiter.central import Central
from tests.sdk.scripts import Script

pytestmark = pytest.mark.integration

AT_ONCE = 10.0
#: A refusal that took this long may have come from a stall, here or in another replica.
STALL = 0.05

DAILY = "{<<: *level, burst: 1d, resources: {n: 1000/d}}"
# A new Redis begins with a recovery, which lasts a lease.
POOLS = f"""
pools:
  one-by-one: &level {{policy: level, lease: 5s, burst: 100ms, resources: {{n: 10/s}}}}
  crowd: {{<<: *level, resources: {{n: 100/s}}}}
  room-for-1: {{<<: *level, burst: 1d, resources: {{n: 1/d}}}}
  room-for-10: {{<<: *level, burst: 1d, resources: {{n: 10/d}}}}
  large: {{<<: *level, burst: 1d, resources: {{n: 30k/d}}}}
  overdrawn: {{<<: *level, burst: 1min, resources: {{n: 30k/h}}}}
  slow: {{<<: *level, burst: 1s, resources: {{n: 5/h}}}}
  single: {{<<: *level, burst: 1h, resources: {{n: 1/h}}}}
  eight: {{<<: *level, burst: 24min, resources: {{n: 500/d}}}}
  random: {{<<: *level, burst: 1d, resources: {{n: 50/d}}}}
  hundred: {{<<: *level, burst: 1d, resources: {{n: 100/d}}}}
  refunded: {{<<: *level, burst: 1d, resources: {{n: 10k/d}}}}
  hopeless: {{<<: *level, burst: 1s, resources: {{n: 90k/min}}}}
  trace: {{<<: *level, burst: 1d, resources: {{n: 30k/d}}}}
  idle: {{<<: *level, burst: 1s, resources: {{n: 100/s}}}}
  spent: {{<<: *level, burst: 1s, resources: {{n: 100/s}}}}
  pair: {{<<: *level, burst: 1d, resources: {{requests: 10/d, tokens: 1000/d}}}}
  checked: {DAILY}
  checked-aio: {DAILY}
  loop: {DAILY}
  scripts: {DAILY}
  restarted: {DAILY}
"""
#: The seconds in which a DAILY pool earns one permit.
PERMIT = 86400 / 1000


def wait_until_serving(*brokers):
    def recovering(broker):
        return [s.value for s in samples(broker) if s.name == "commonpool_recovering"]

    for broker in brokers:
        eventually(lambda b=broker: set(recovering(b)) == {0}, 60, every=0.2)


@pytest.fixture(scope="module")
def deployments():
    """Brokers by their number. They start together, so the first tests overlap the recovery."""
    with contextlib.ExitStack() as stack:
        flags = ["--redis", stack.enter_context(Server()).url]
        brokers = [LocalBroker(POOLS), LocalBroker(POOLS, flags), LocalBroker(POOLS, flags)]
        with ThreadPoolExecutor(len(brokers)) as threads:
            list(threads.map(stack.enter_context, brokers))
        yield {1: brokers[:1], 2: brokers[1:]}


@pytest.fixture(scope="module", params=[1, 2], ids=["one replica", "two replicas"])
def brokers(request, deployments):
    wait_until_serving(*deployments[request.param])
    return deployments[request.param]


@pytest.fixture
def processes(brokers):
    """`processes(pool, count)` gives limiters with a client each, on the replicas in turn."""
    turns = itertools.cycle(brokers)
    with contextlib.ExitStack() as stack:

        def start(pool, count):
            clients = [Client(next(turns).address, timeout=30) for _ in range(count)]
            return [stack.enter_context(client).limiter(pool) for client in clients]

        yield start


def allowed(call, *amounts):
    """The result of a try that must succeed. It is repeated, since a stall can refuse it."""
    return eventually(lambda: call(*amounts), AT_ONCE)


def timed(limiter, amount=1):
    began = time.monotonic()
    limiter.acquire(amount, timeout=60)
    return began, time.monotonic(), amount


def assert_balance(address, pool, balance):
    """The DAILY pool has this many permits, or the few more that it has earned. Takes them."""
    with Client(address, timeout=30) as client:
        limiter = client.limiter(pool)
        assert not limiter.try_acquire(balance + 5)
        limiter.acquire(balance, timeout=AT_ONCE)
        assert not limiter.try_acquire(5)


@pytest.mark.parametrize("room", [1, 10])
def test_of_many_waiting_processes_those_that_fit_go_at_once(processes, background, room):
    limiters = processes(f"room-for-{room}", 4) * 5
    # The other waits end when the test closes their clients.
    waits = [background(timed, limiter) for limiter in limiters]

    def admitted():
        return len([wait.result() for wait in waits if wait.done()])

    eventually(lambda: admitted() >= room, AT_ONCE)
    time.sleep(0.1)
    assert admitted() == room


@pytest.mark.parametrize(
    ("pool", "rate", "callers"), [("one-by-one", 10, 5), ("crowd", 100, 40)], ids=["1", "10"]
)
def test_waiting_processes_go_no_sooner_than_from_one_bucket(
    processes, background, pool, rate, callers
):
    limiters = itertools.islice(itertools.cycle(processes(pool, 5)), callers)
    waits = [background(timed, limiter) for limiter in limiters]
    admitted = [wait.result() for wait in waits]
    central, began = Central(rate, 0.1), min(began for began, _, _ in admitted)
    for ended in sorted(ended for _, ended, _ in admitted):
        assert ended >= central.acquire(began) - 1e-3


def test_large_requests_within_the_burst_do_not_wait(processes):
    rng, limiters = random.Random(1), processes("large", 8)
    amounts = [8000, 500, 6000, 2500, 7000, 1000, 4500]
    for number, amount in enumerate(amounts):
        if number % 2:
            rng.choice(limiters).acquire(amount, timeout=AT_ONCE)
        else:
            allowed(rng.choice(limiters).try_acquire, amount)
    assert not limiters[0].try_acquire(30_000 - sum(amounts) + 100)


def test_a_new_process_overdraws_an_unused_pool_and_leaves_a_debt(processes):
    began = time.monotonic()
    first, second = processes("overdrawn", 2)
    first.acquire(8000, timeout=AT_ONCE)
    assert not second.try_acquire(1)
    wait = pytest.approx((8000 - 500 + 100) / (30_000 / 3600), abs=AT_ONCE + 5)
    eventually(lambda: second.check(100).retry_after + (time.monotonic() - began) == wait, AT_ONCE)


def test_the_first_call_on_a_slow_pool_goes_at_once(processes):
    first, second = processes("slow", 2)
    first.acquire(timeout=AT_ONCE)
    with pytest.raises(WaitTimeoutError):
        second.acquire(timeout=0.1)


def test_the_first_try_succeeds(processes):
    first, second = processes("single", 2)
    began = time.monotonic()
    if not first.try_acquire():
        assert time.monotonic() - began >= STALL
        allowed(first.try_acquire)
    assert not first.try_acquire()
    assert not second.try_acquire()


def test_twelve_idle_processes_get_all_that_the_bucket_holds(processes):
    limiters = processes("eight", 12)
    for limiter in limiters[:8]:
        allowed(limiter.try_acquire)
    assert [limiter.try_acquire() for limiter in limiters[8:]] == [False] * 4


def test_random_tries_within_the_burst_are_all_admitted(processes):
    rng, limiters = random.Random(1), processes("random", 12)
    for _ in range(50):
        allowed(rng.choice(limiters).try_acquire)
    assert not any(limiter.try_acquire() for limiter in limiters[:2])


def test_one_of_twenty_idle_processes_can_take_the_whole_burst(processes):
    limiter, other, *_ = processes("hundred", 20)
    for _ in range(100):
        allowed(limiter.try_acquire)
    assert not limiter.try_acquire()
    assert not other.try_acquire()


def test_a_refund_can_be_spent_again(processes):
    # Without the refunds the third call would wait for hours.
    limiter, _ = processes("refunded", 2)
    for _ in range(20):
        limiter.acquire(4000, timeout=AT_ONCE)
        limiter.adjust(-3700)
    assert not limiter.try_acquire(10_000 - 20 * 300 + 100)


def test_a_hopeless_request_holds_nobody_back(processes, background):
    limiter, other = processes("hopeless", 2)
    # It would take 666 s. The wait ends when the test closes its client.
    hopeless = background(limiter.acquire, 1_000_000, timeout=120)
    for small in (limiter, other) * 3:
        time.sleep(0.03)
        small.acquire(10, timeout=AT_ONCE)
    assert not hopeless.done()


def test_requests_of_mixed_sizes_are_decided_as_by_one_bucket(processes):
    rng, limiters, central = random.Random(1), processes("trace", 10), Central(30_000, 1)
    refused = 0
    for _ in range(30):
        # In thousands, so that what the pool earns meanwhile changes no decision.
        amount = 1000 * min(1 + int(rng.lognormvariate(0, 1)), 8)
        if central.try_acquire(0, amount):
            allowed(rng.choice(limiters).try_acquire, amount)
        else:
            refused += 1
            assert not rng.choice(limiters).try_acquire(amount)
    assert refused


def test_two_resources_are_taken_together_or_not_at_all(processes):
    first, second = processes("pair", 2)
    allowed(first.try_acquire, {"requests": 1, "tokens": 900})
    assert not second.try_acquire({"requests": 9, "tokens": 200})
    assert not first.try_acquire({"requests": 10, "tokens": 100})
    second.acquire({"requests": 9, "tokens": 100}, timeout=AT_ONCE)


def test_a_limiter_that_sends_nothing_uses_nothing(brokers, processes):
    processes("idle", 1)
    for broker in brokers:
        eventually(lambda b=broker: metric(b, "commonpool_members", pool="idle") == 1, every=0.1)
        assert metric(broker, "commonpool_utilization_ratio", pool="idle") == 0
    shown = command("status", "--broker", brokers[-1].address).stdout
    assert re.search(r"^idle\b.*?(\d+%)", shown, re.MULTILINE | re.DOTALL)[1] == "0%"


def test_use_is_what_a_limiter_spends(brokers, processes, background):
    [limiter], done = processes("spent", 1), []

    def spend_forty_a_second():
        began = time.monotonic()
        for call in itertools.takewhile(lambda _: not done, itertools.count()):
            time.sleep(max(began + call / 40 - time.monotonic(), 0))
            limiter.acquire(timeout=30)

    def ratio():
        return metric(brokers[-1], "commonpool_utilization_ratio", pool="spent")

    def used():
        with grpc.insecure_channel(brokers[0].address, [("grpc.enable_http_proxy", 0)]) as channel:
            reply = AdminServiceStub(channel).ListPools(ListPoolsRequest(pool="spent"), timeout=30)
        return reply.pools[0].resources[0].used

    spending = background(spend_forty_a_second)
    try:
        eventually(lambda: ratio() == pytest.approx(0.4, abs=0.1), every=0.2)
        eventually(lambda: used() == pytest.approx(40, abs=10), every=0.2)
    finally:
        done.append(True)
        spending.result()


def assert_allowed(decision, replicas):
    """For 600 of a DAILY pool, which earns less than two during a test."""
    assert (bool(decision), decision.allowed, decision.retry_after) == (True, True, 0)
    # Permits that are on their way between replicas are not counted.
    assert (399.99 if replicas == 1 else 0) <= decision.remaining["n"] <= 402


def knows_the_shortage(decision):
    """For 500 after those 600. A refusal that came from a stall can only guess."""
    assert (bool(decision), decision.allowed) == (False, False)
    expected = pytest.approx((100 * PERMIT, 400), rel=0.02)
    return (decision.retry_after, decision.remaining["n"]) == expected


def test_check_says_when_to_try_again_and_what_is_left(brokers, processes):
    [limiter] = processes("checked", 1)
    assert_allowed(allowed(limiter.check, 600), len(brokers))
    eventually(lambda: knows_the_shortage(limiter.check(500)), AT_ONCE)
    limiter.acquire(400, timeout=AT_ONCE)


def test_check_is_awaited_on_a_loop(brokers):
    client = aio.Client(brokers[-1].address, timeout=30)
    with asyncio.Runner() as loop:

        def check(amount):
            return loop.run(client.limiter("checked-aio").check(amount))

        try:
            assert_allowed(allowed(check, 600), len(brokers))
            eventually(lambda: knows_the_shortage(check(500)), AT_ONCE)
        finally:
            loop.run(client.close())


def test_a_try_on_a_loop_never_waits_and_the_first_succeeds(brokers, monkeypatch):
    async def main():
        async with aio.Client(brokers[-1].address, timeout=30) as client:
            began = time.monotonic()
            limiter = await client.limiter("loop")
            # The join waits a quarter of a second for its first permits, and then gives up.
            stalled = time.monotonic() - began >= 0.25
            for module in ("limiter", "decider"):
                monkeypatch.setattr(f"commonpool._limiter.{module}.block", pytest.fail)
            if not limiter.try_acquire():
                assert stalled
                eventually(limiter.try_acquire, AT_ONCE)
            assert not limiter.try_acquire(1000)

    asyncio.run(main())


def test_a_script_makes_three_calls_at_once_each_time_it_is_run(brokers, tmp_path):
    code = f"""
        from commonpool import Client

        limiter = Client().limiter("scripts")
        for _ in range(3):
            limiter.acquire(10, timeout={AT_ONCE})
    """
    for broker in itertools.islice(itertools.cycle(brokers), 3):
        with Script(code, broker.address, tmp_path) as script:
            assert script.finish() == []
    assert_balance(brokers[-1].address, "scripts", 1000 - 3 * 3 * 10)


def test_a_clean_restart_keeps_the_balance(brokers):
    with Client([broker.address for broker in brokers], timeout=30) as client:
        client.limiter("restarted").acquire(600, timeout=AT_ONCE)
        for broker in brokers:
            assert broker.stop() == 0
            broker.start()
            broker.wait_until_ready()
        wait_until_serving(*brokers)
        assert_balance(brokers[0].address, "restarted", 400)


@pytest.mark.parametrize("replicas", [1, 2])
def test_a_kill_does_not_refill_a_pool(serve, replicas):
    # The short lease only ends the killed replica's part sooner. A lapse cannot add permits.
    pools = "pools: {p: {policy: level, lease: 1s, burst: 1d, resources: {n: 1000/d}}}"
    with contextlib.ExitStack() as stack:
        flags = ["--redis", stack.enter_context(Server()).url] if replicas > 1 else []
        brokers = [serve(pools, *flags) for _ in range(replicas)]
        killed, asked = brokers[0], brokers[-1]
        with Client(killed.address, timeout=30) as client:
            client.limiter("p").acquire(600, timeout=30)
            killed.process.kill()
            killed.stop()
        if asked is killed:
            killed.start()
        limiter = stack.enter_context(Client(asked.address, timeout=30)).limiter("p")
        wait_until_serving(asked)
        with pytest.raises(WaitTimeoutError):
            limiter.acquire(405, timeout=1.5)
        for broker in brokers:
            broker.stop()
