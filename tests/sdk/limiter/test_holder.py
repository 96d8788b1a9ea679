"""How limiters share a pool by measuring their own traffic, on a simulated clock."""

import random
from dataclasses import replace

import pytest

from benchmarks.callers import SimulatedLimiter
from benchmarks.limiter import Request, central, replay, worst_excess
from commonpool import _config as config
from commonpool._model.spec import PoolSpec, ResourceSpec, TenantSpec
from commonpool_broker.simulation.world import World


def pool(capacity, policy="level", **settings):
    return PoolSpec("api", policy, (ResourceSpec("n", capacity, True),), **settings)


def limiters(spec, tenants):
    world = World([spec])
    # At this round trip, a limiter takes a rate of its own from 25 calls a second.
    world.delay = 0.001
    made = [SimulatedLimiter(world, "api", tenant) for tenant in tenants]
    world.run(2)
    return world, made


def rate(limiter, start, end):
    return sum(amount for at, amount in limiter.admitted if start <= at < end) / (end - start)


def every(world, gap, seconds, action):
    for step in range(round(seconds / gap)):
        world.at(world.now + step * gap, action)


@pytest.mark.parametrize("policy", ["level", "aimd"])
def test_eight_that_saturate_get_the_whole_rate_and_no_more(policy):
    world, eight = limiters(pool(1000, policy), [""] * 8)
    for limiter in eight:
        limiter.saturate(5)
    world.run(12)
    rates = [rate(limiter, 4, 14) for limiter in eight]
    assert 950 <= sum(rates) <= 1000 * (10 + 1) / 10
    assert min(rates) > (0.95 if policy == "level" else 0.6) * 125


def test_one_that_wakes_among_200_idle_is_served_within_a_second():
    world, (waking, *_) = limiters(pool(10), [""] * 201)
    waking.saturate()
    world.run(4)
    first = waking.admitted[0][0]
    assert first - 2 < 1
    assert rate(waking, first + 1e-3, first + 3) >= 8


def test_calls_in_a_quiet_pool_never_wait():
    world, five = limiters(pool(100), [""] * 5)
    rng = random.Random(0)
    for _ in range(200):
        rng.choice(five).try_acquire()
        world.run(rng.expovariate(10))
    assert sum(len(limiter.admitted) for limiter in five) == 200


def test_refusals_count_as_demand():
    world, (greedy, polling) = limiters(pool(100), ["", ""])
    greedy.saturate()
    world.run(3)
    assert polling.permits.buckets["n"].rate < 1
    every(world, 0.005, 8, polling.try_acquire)
    world.run(8)
    assert rate(polling, 8, 13) == pytest.approx(50, rel=0.05)


def test_a_modest_caller_gets_all_it_asks_and_a_greedy_one_the_rest():
    world, (greedy, modest) = limiters(pool(100), ["", ""])
    greedy.saturate()
    every(world, 0.1, 15, modest.try_acquire)
    world.run(15)
    assert rate(modest, 6.95, 16.95) == pytest.approx(10)
    assert rate(greedy, 7, 17) > 85


def test_tenants_share_by_weight_however_many_processes_they_run():
    spec = pool(100, tenants={"gold": TenantSpec(weight=3)})
    world, (gold, *rest) = limiters(spec, ["gold", "tin", "tin", "tin"])
    for limiter in (gold, *rest):
        limiter.saturate()
    world.run(8)
    assert rate(gold, 5, 10) == pytest.approx(75, abs=1)
    assert sum(rate(limiter, 5, 10) for limiter in rest) == pytest.approx(25, abs=1)


def test_one_that_falls_silent_gives_its_rate_back():
    world, (staying, stopping) = limiters(pool(100), ["", ""])
    staying.saturate()
    stopping.saturate(until=8)
    world.run(10)
    assert rate(staying, 6, 8) == pytest.approx(50, abs=1)
    assert rate(staying, 10, 12) == pytest.approx(100, abs=1)


def test_a_large_request_goes_through_beside_a_greedy_neighbour():
    world, (greedy, large) = limiters(pool(100), ["", ""])
    greedy.saturate()
    world.run(2)
    large.acquire(300)
    world.run(7)
    # 300 at half of the pool takes 6 s.
    assert [at - 4 for at, _ in large.admitted] == [pytest.approx(6, abs=1)]


def test_a_rate_below_one_permit_a_burst_still_serves_both_kinds_of_call():
    world, (limiter,) = limiters(pool(1 / 60), [""])
    limiter.acquire()
    limiter.acquire()
    world.run(200)
    limiter.try_acquire()
    limiter.try_acquire()
    world.run(1)
    assert [at for at, _ in limiter.admitted] == pytest.approx([2, 62, 202], abs=0.01)


def test_on_a_loop_a_rate_below_one_permit_a_burst_is_saved_up():
    world, (limiter,) = limiters(pool(1 / 60), [""])
    assert not limiter.try_on_loop()
    world.run(200)
    assert [limiter.try_on_loop(), limiter.try_on_loop()] == [True, False]


def test_limiters_share_at_once_where_rounds_last_a_day():
    world, (first, second) = limiters(pool(100, round=86400.0), ["", ""])
    first.saturate()
    world.run(2)
    second.saturate()
    world.run(4)
    assert [rate(first, 6, 8), rate(second, 6, 8)] == pytest.approx([50, 50], abs=2)


def test_only_the_scarce_resource_holds_callers_back():
    resources = (ResourceSpec("requests", 20, True), ResourceSpec("tokens", 1000, True))
    world, (wordy, terse) = limiters(PoolSpec("api", "level", resources), ["wordy", "terse"])
    wordy.saturate({"requests": 1, "tokens": 200})
    terse.saturate({"requests": 1, "tokens": 1})
    world.run(30)
    wordy_calls, terse_calls = (
        sum(at > 12 for at, _ in one.admitted) / 20 for one in (wordy, terse)
    )
    assert wordy_calls > 4.5
    assert terse_calls > 12


def test_messages_do_not_follow_traffic():
    def messages(gap):
        world, (limiter,) = limiters(pool(10_000), [""])
        if gap:
            every(world, gap, 30, limiter.try_acquire)
        world.run(10)
        before = world.requests
        world.run(20)
        return world.requests - before

    renewals = messages(None)
    assert renewals <= 7
    assert messages(0.002) <= renewals + 2
    assert messages(0.02) <= renewals + 2


def test_a_limiter_follows_a_reload():
    world, (limiter,) = limiters(spec := pool(100), [""])
    limiter.saturate()
    for capacity, policy in [(20, "level"), (0, "level"), (200, "aimd")]:
        resources = (ResourceSpec("n", capacity, True),)
        world.specs = {"api": replace(spec, resources=resources, policy=policy)}
        world.brokers[0].define()
        world.run(4)
        assert rate(limiter, world.now - 2, world.now) == pytest.approx(capacity, abs=1)


@pytest.mark.parametrize(("replicas", "timeout"), [(1, 5.0), (2, 0.0)])
def test_uneven_large_requests_fare_as_well_as_with_one_central_bucket(replicas, timeout):
    rng, now, requests = random.Random(1), 0.0, []
    while now < 60:
        busy = now % 20 < 8
        now += rng.expovariate(14 if busy else 3)
        requests.append(Request(now, rng.choice("ab"), round(rng.lognormvariate(7, 0.7))))
    figures = replay(requests, 9_000, replicas=replicas, timeout=timeout, one_tenant=True)
    assert figures["central serves"] < 1
    assert figures["we serve, of that"] > 0.99
    assert figures["p99 wait"] < figures["central's"] + 0.05


@pytest.mark.parametrize(
    ("arrivals", "served"),
    [
        # At 10/s: 10 saved, the next 40 come by t = 4, and 30 more would take until t = 7.
        ([(0, 10), (0, 40), (0, 30)], 50),
        ([(0, 10), (0, 40), (2, 30)], 80),
        ([(100, 61)], 0),
    ],
)
def test_the_benchmarks_central_bucket(arrivals, served):
    assert central([Request(at, "a", tokens) for at, tokens in arrivals], 10)[0] == served


def test_the_benchmarks_worst_interval():
    assert worst_excess([(0, 0, 1), (5, 5, 4), (5.5, 5.5, 4), (9, 9, 1)], rate=2) == 7


def test_a_resource_s_burst_outranks_the_pool_s():
    rates = "{a: {capacity: 10/s, burst: 5s}, b: 10/s, c: {capacity: 10/s, burst: 500ms}}"
    text = f"pools: {{api: {{policy: level, burst: 2s, resources: {rates}}}}}"
    world, [limiter] = limiters(config.parse(text.encode(), "pools")["api"], [""])
    world.run(60)
    for name in "abc" * 100:
        limiter.try_acquire({name: 0.99})
    world.run(0.1)
    admitted = [sum(name in amounts for _, amounts in limiter.admitted) for name in "abc"]
    assert admitted == [50, 20, 5]
    # An SDK that knows only the pool's burst must stay within the bound of every rate.
    assert limiter.client.member.terms.burst == 0.5
