"""What a pool's limiters admit together, and when, on the simulated clock.

Expected values come from arithmetic, or from a central bucket that is given the same requests.
"""

import itertools
import math
import random
from functools import partial

import pytest

from commonpool._limiter.call import Call
from tests.sdk.limiter.cases import AT_ONCE, DELAY, Pool, arrivals, just_after
from tests.sdk.limiter.central import Central


@pytest.fixture(params=[1, 2], ids=["one replica", "two replicas"])
def make(request):
    return partial(Pool, request.param)


def try_in_a_row(limiter, count, _=None):
    if count:
        limiter.try_acquire(1, partial(try_in_a_row, limiter, count - 1))


def test_forty_waiting_processes_go_one_a_second_and_the_first_at_once(make):
    pool = make("60/min")
    limiters = pool.limiters(40)
    for limiter in limiters:
        limiter.acquire()
    pool.run(10.5)
    times = pool.times(*limiters)
    assert times[:1] == just_after([0])
    # A permit on its way keeps its room, so a bucket of one loses a trip for each.
    assert [b - a for a, b in itertools.pairwise(times)] == just_after([1] * 10)


def test_two_hundred_waiting_processes_go_as_from_one_bucket(make):
    pool, central = make("10/s"), Central(10)
    limiters = pool.limiters(200)
    for limiter in limiters:
        limiter.acquire()
    pool.run(1.05)
    assert pool.times(*limiters) == just_after([central.acquire(0) for _ in range(20)], 0.03)
    assert pool.burst_used(10, *limiters) <= 10


@pytest.mark.parametrize("call", ["acquire", "try_acquire"])
def test_large_requests_at_half_load_do_not_wait(make, call):
    pool, central, rng = make("30k/min", "burst: 60s"), Central(500, 60), random.Random(1)
    limiters = pool.limiters(8)
    requests = [(t, rng.randint(500, 8000)) for t in arrivals(rng, 250 / 4250, 0, 120)]
    assert all(central.try_acquire(*request) for request in requests)
    for time, amount in requests:
        pool.after(time, getattr(rng.choice(limiters), call), amount)
    pool.run(121)
    assert pool.times(*limiters) == just_after([time for time, _ in requests])


def test_a_new_process_overdraws_an_unused_pool_and_the_next_waits_out_the_debt(make):
    pool = make("30k/min")
    first, second = pool.limiters(2)
    first.acquire(8000)
    pool.after(1, second.acquire, 100)
    pool.run(16)
    assert pool.times(first, second) == just_after([0, (8000 - 500 + 100) / 500])


def test_three_calls_on_an_unused_daily_limit_go_at_once(make):
    pool = make("1000/d", "burst: 1d")
    script, _ = pool.limiters(2)
    for _ in range(3):
        script.acquire()
    pool.run(1)
    assert pool.times(script) == just_after([0, 0, 0])


def test_the_first_call_on_a_slow_pool_goes_at_once_and_the_second_in_its_turn(make):
    pool = make("5/min")
    first, second = pool.limiters(2)
    first.acquire()
    pool.after(0.1, second.acquire)
    pool.run(13)
    assert pool.times(first, second) == just_after([0, 60 / 5], 2 * AT_ONCE)


def test_the_first_try_succeeds_and_the_next_only_when_it_is_earned(make):
    pool = make("1/s")
    first, second = pool.limiters(2)
    first.try_acquire()
    pool.after(0.9, second.try_acquire)
    pool.after(1.1, second.try_acquire)
    pool.run(2)
    assert pool.times(first, second) == just_after([0, 1.1])


@pytest.mark.parametrize("for_loop", [False, True])
def test_twelve_idle_processes_get_all_that_the_bucket_holds(make, for_loop):
    pool = make("500/min")
    limiters = pool.limiters(12, for_loop=for_loop)
    # `Client.limiter` returns when the limiter has a first permit, or has stopped bidding for one.
    while any(limiter.rates.bids for limiter in limiters):
        pool.run(0.05)
        pool.began = pool.now
        assert pool.now < 1
    for limiter in limiters:
        limiter.try_acquire()
    pool.run(1)
    assert pool.times(*limiters) == just_after([0] * (500 // 60))


def test_random_tries_at_half_load_are_all_admitted(make):
    pool, central, rng = make("500/min"), Central(500 / 60), random.Random(1)
    limiters = pool.limiters(12)
    times = pool.at_random(250 / 60, lambda: rng.choice(limiters).try_acquire(), until=10)
    assert all(map(central.try_acquire, times))
    pool.run(11)
    assert pool.times(*limiters) == just_after(times)


@pytest.mark.parametrize("for_loop", [False, True])
def test_one_of_twenty_idle_processes_can_take_the_whole_burst(make, for_loop):
    pool = make("100/s")
    limiter, *_ = pool.limiters(20, for_loop=for_loop)
    try_in_a_row(limiter, 100)
    pool.run(0.2)
    assert pool.total(limiter) == 100


@pytest.mark.parametrize(("estimate", "delay"), [(300, DELAY), (4000, DELAY), (4000, 0.005)])
def test_a_refund_makes_a_high_estimate_as_good_as_an_exact_one(make, estimate, delay):
    pool = make("90k/min")
    limiter, _ = pool.limiters(2)
    pool.delay = delay

    def begin():
        limiter.acquire(estimate, then=lambda _: pool.at(pool.now + 0.3, finish))

    def finish():
        limiter.adjust(300 - estimate)
        begin()

    begin()
    pool.run(6)
    # At 0.3 s a job there is time for 20.
    assert len(limiter.admitted) >= (20 if delay == DELAY else 0.9 * 20)


def test_no_part_of_a_refund_is_lost(make):
    pool = make("10k/d", "burst: 1d")
    limiter, _ = pool.limiters(2)

    def call(left):
        limiter.acquire(4000, then=lambda _: refund(left - 1))

    def refund(left):
        limiter.adjust(-3700)
        if left:
            pool.at(pool.now + 0.02, partial(call, left))

    call(20)
    pool.after(1, limiter.try_acquire, 10_000 - 20 * 300)
    pool.run(2)
    assert pool.total(limiter) == 20 * 4000 + 4000


@pytest.mark.parametrize("small_one", [0, 1], ids=["same process", "another process"])
def test_a_hopeless_request_holds_nobody_back(make, small_one):
    pool, outcomes = make("90k/min"), []
    limiters = pool.limiters(2)
    limiters[0].acquire(200_000, 6, lambda went: outcomes.append((went, pool.now - pool.began)))
    pool.after(0.5, limiters[small_one].acquire, 10)
    pool.run(7)
    assert pool.times(*limiters) == just_after([0.5])
    assert outcomes == [(False, pytest.approx(6, abs=AT_ONCE))]


def test_bursty_requests_of_mixed_sizes_are_served_as_by_one_bucket(make):
    pool, central, rng = make("30000/s"), Central(30_000), random.Random(1)
    limiters = pool.limiters(10)
    # Sizes as of requests to a language model: a median of 1,200 tokens, and a long tail.
    times = arrivals(rng, 5, 0, 10)
    times += [time for start in (2, 7) for time in arrivals(rng, 30, start, start + 2)]
    requests = [(t, min(round(rng.lognormvariate(7.1, 0.8)), 8000)) for t in sorted(times)]
    for time, amount in requests:
        pool.after(time, rng.choice(limiters).try_acquire, amount)
    pool.run(11)
    served = sum(amount for time, amount in requests if central.try_acquire(time, amount))
    assert served < 0.95 * sum(amount for _, amount in requests), "the bursts must empty the bucket"
    assert pool.total(*limiters) >= 0.99 * served
    assert pool.burst_used(30_000, *limiters) <= 30_000


@pytest.mark.parametrize("for_loop", [False, True])
def test_a_limiter_that_sends_nothing_uses_nothing(make, for_loop):
    pool = make("100/s")
    pool.limiters(1, for_loop=for_loop)
    pool.run(3)
    assert set(pool.use()) == {0}


@pytest.mark.parametrize("calls", [4, 100], ids=["by draws", "by its own rate"])
def test_use_is_what_a_limiter_spends(make, calls):
    pool = make("100/s")
    limiter, _ = pool.limiters(2)
    pool.every(1 / calls, partial(limiter.acquire, 40 / calls), until=9)
    pool.run(9)
    assert pool.use() == pytest.approx([40] * len(pool.brokers), rel=0.1)
    pool.run(10)
    assert set(pool.use()) == {0}


WEIGHTS = "tenants: {gold: {weight: 3}}"


@pytest.mark.parametrize("tenants", ["gold tin tin tin", "gold gold tin tin"])
def test_waiting_tenants_go_by_weight_however_many_processes_they_have(make, tenants):
    pool, tenants = make("10/s", WEIGHTS), tenants.split()
    limiters = pool.limiters(tenants)
    for limiter in limiters:
        limiter.saturate()
    pool.run(12)
    totals = [pool.total(limiter, start=2) for limiter in limiters]
    gold = tenants.count("gold")
    assert [sum(totals[:gold]), sum(totals[gold:])] == pytest.approx([75, 25], abs=2)
    assert pool.burst_used(10, *limiters) <= 10


def test_tenants_that_do_not_wait_go_by_weight(make):
    pool = make("10/s", WEIGHTS)
    gold, tin = pool.limiters(["gold", "tin"])
    pool.at_random(30, gold.try_acquire, until=14, seed=1)
    pool.at_random(30, tin.try_acquire, until=14, seed=2)
    pool.run(14)
    assert [pool.total(gold, start=4), pool.total(tin, start=4)] == pytest.approx([75, 25], abs=4)
    assert pool.burst_used(10, gold, tin) <= 10


#: On 100/s, a caller that asks for 1 at a time gets a rate of its own. One that asks for 10 draws.
SIZES = {"rates": (1, 1), "draws": (10, 10), "both": (1, 10)}


@pytest.mark.parametrize("sizes", SIZES.values(), ids=SIZES)
def test_a_tenant_gets_no_more_than_its_max(make, sizes):
    pool = make("100/s", "tenants: {capped: {max: {n: 40/s}}}")
    limiters = pool.limiters(["capped", "capped"])
    for limiter, size in zip(limiters, sizes, strict=True):
        limiter.saturate(size)
    pool.run(5)
    assert pool.total(*limiters, start=3) >= 0.9 * 40 * 2
    assert pool.total(*limiters) <= 40 * (5 + 1)
    # Each replica may spend the tenant's burst before it hears of the other's draws. The tenant
    # then waits out the difference.
    assert pool.burst_used(40, *limiters) <= 40 * len(pool.brokers)


@pytest.mark.parametrize(("ours", "theirs"), [(1, 10), (10, 1), (10, 10)])
def test_a_tenant_gets_its_min_against_a_heavier_one(make, ours, theirs):
    pool = make("100/s", "tenants: {small: {min: {n: 40/s}}, big: {weight: 9}}")
    small, big = pool.limiters(["small", "big"])
    small.saturate(ours)
    big.saturate(theirs)
    pool.run(6)
    totals = [pool.total(small, start=2), pool.total(big, start=2)]
    assert totals == pytest.approx([40 * 4, 60 * 4], abs=15)
    assert pool.burst_used(100, small, big) <= 100


@pytest.mark.parametrize("sizes", SIZES.values(), ids=SIZES)
def test_limiters_keep_to_the_target(make, sizes):
    pool = make("n: {capacity: 100/s, target: 0.6}")
    limiters = pool.limiters(2)
    for limiter, size in zip(limiters, sizes, strict=True):
        limiter.saturate(size)
    pool.run(4)
    assert pool.total(*limiters, start=1) >= 0.9 * 60 * 3
    assert pool.burst_used(60, *limiters) <= 60


@pytest.mark.parametrize("size", [1, 10], ids=["greedy by its own rate", "greedy by draws"])
@pytest.mark.parametrize("call", ["acquire", "try_acquire"])
def test_a_modest_tenant_is_served_beside_a_greedy_one(make, call, size):
    pool = make("100/s")
    greedy, modest = pool.limiters(["greedy", "modest"])
    greedy.saturate(size)
    pool.every(0.5, getattr(modest, call), start=1, until=6)
    pool.run(6)
    asked, times = [1 + step / 2 for step in range(10)], pool.times(modest)
    if call == "acquire":
        # A rate moves in a measurement and a round. After that only one draw can be ahead of it.
        assert times == just_after(asked, 0.5)
        assert times[4:] == just_after(asked[4:], size / 100 + AT_ONCE)
    else:
        # Refusals are how the pool learns of a tenant that does not wait.
        assert len(times) >= len(asked) - 2
    assert pool.total(greedy, start=2) >= 0.9 * 98 * 4


def test_a_refused_request_holds_nobody_back(make):
    pool = make("10/s")
    large, small = pool.limiters(2)
    small.acquire(10)
    pool.after(0.3, large.try_acquire, 9)
    pool.after(0.31, small.try_acquire, 3)
    pool.run(2)
    assert (pool.times(large), pool.times(small)) == ([], just_after([0, 0.31], 2 * AT_ONCE))


def test_a_request_that_cannot_go_by_its_deadline_holds_nobody_back(make):
    pool = make("10/s")
    large, small = pool.limiters(2)
    small.acquire(10)
    pool.after(0.1, large.acquire, 9, 0.6)
    pool.after(0.2, small.acquire, 3)
    pool.run(2)
    assert (pool.times(large), pool.times(small)) == ([], just_after([0, 0.3]))


def test_a_cancelled_request_holds_nobody_back(make):
    pool = make("10/s")
    large, small = pool.limiters(2)
    small.acquire(10)
    pool.run_to(0.1)
    wait = large.callers.decide(large.permits.needs(9), Call(), math.inf, lambda: None)
    next(wait)
    pool.after(0.2, small.acquire, 3)
    pool.after(0.5, wait.close)
    pool.run(2)
    assert pool.times(small) == just_after([0, 0.5], 2 * AT_ONCE)


def test_a_large_request_keeps_its_place_ahead_of_small_draws(make):
    pool = make("10/s")
    large, *small = pool.limiters(4)
    for limiter in small:
        limiter.saturate()
    pool.after(2.05, large.acquire, 9)
    pool.run(4)
    # The three that were waiting go by 2.3 s, and then the pool earns nine.
    assert pool.times(large) == just_after([2.3 + 0.9], 0.03)


@pytest.mark.parametrize(("rate", "amount"), [("100/s", 90), ("6000/min", 200), ("100/s", 150)])
def test_a_large_request_is_not_starved_by_busy_limiters(make, rate, amount):
    pool = make(rate)
    large, *small = pool.limiters(3)
    for limiter in small:
        limiter.saturate()
    pool.after(1, large.acquire, amount)
    # As one of three callers it is owed a third of the rate. One second is for rates to move.
    pool.run(1 + amount / (100 / 3) + 1)
    assert pool.total(large) == amount
    assert pool.burst_used(100, large, *small) <= 100 + (amount if amount > 100 else 0)
    assert pool.total(large, *small) >= 0.8 * 100 * (pool.now - pool.began)


def test_a_limiter_moves_to_its_own_rate_and_back_and_its_permits_return(make):
    pool = make("100/s", "burst: 10s")
    limiter, other = pool.limiters(2)
    pool.every(1, limiter.acquire, until=3)
    pool.every(1 / 160, partial(limiter.try_acquire, 0.5), start=3, until=8)
    pool.run_to(2.9)
    assert (limiter.permits.local, limiter.rates.holds()) == (False, [0])
    pool.run_to(6)
    trips = limiter.trips
    pool.run_to(8)
    assert limiter.trips == trips
    assert limiter.rates.holds()[0] >= 80
    assert pool.total(limiter) == 3 + 80 * 5
    # Its bucket had room for 800 or more, which would take eight seconds to earn again.
    pool.run_to(10)
    assert (limiter.permits.local, limiter.rates.holds()) == (False, [0])
    other.try_acquire(990)
    pool.run(1)
    assert pool.times(other) == just_after([10])


def test_a_leave_returns_the_permits_in_the_limiter_s_bucket(make):
    pool = make("1000/d", "burst: 1d")
    leaver, stayer = pool.limiters(2)
    leaver.try_on_loop(0)
    pool.run_to(2)
    assert leaver.try_on_loop(300)
    leaver.client.leave()
    pool.after(3, stayer.try_acquire, 701)
    pool.after(4, stayer.try_acquire, 700)
    pool.run_to(5)
    assert [amount for _, amount in stayer.admitted] == [700]


def test_a_pool_keeps_its_balance_while_it_has_no_limiters(make):
    pool = make("1000/d", "burst: 1d")
    for amount, admitted in [(400, 400), (400, 400), (201, 0), (200, 200), (1, 0)]:
        [script] = pool.limiters(1)
        script.try_acquire(amount)
        pool.run(0.2)
        assert pool.total(script) == admitted
        script.client.leave()
        pool.run(5)


@pytest.mark.parametrize("next_one", [0, 1], ids=["same process", "another process"])
def test_a_charge_is_waited_out(make, next_one):
    pool = make("6000/min")
    limiters = pool.limiters(2)
    limiters[0].acquire(100)
    pool.after(0.1, limiters[0].adjust, 300)
    pool.after(0.2, limiters[next_one].acquire, 50)
    pool.run(6)
    assert pool.times(*limiters) == just_after([0, (300 + 50) / 100], 0.1)


def test_a_charge_is_paid_although_another_process_keeps_asking(make):
    pool = make("6000/min")
    charged, other = pool.limiters(2)
    charged.acquire(100)
    pool.after(0.1, charged.adjust, 300)
    pool.after(0.2, other.saturate, 50)
    pool.run(8.2)
    assert pool.total(charged, other) + 300 == 100 * (8 + 1)


def test_two_resources_are_taken_together_or_not_at_all(make):
    pool = make("requests: 10/h, tokens: 1000/h", "burst: 1h")
    limiters = pool.limiters(2)
    asked = [(1, 900), (9, 200), (10, 100), (9, 100), (1, 0), (0, 10)]
    outcomes = []
    for step, (requests, tokens) in enumerate(asked):
        amounts = {"requests": requests, "tokens": tokens}
        pool.after(step, limiters[step % 2].try_acquire, amounts, outcomes.append)
    pool.run(len(asked))
    assert outcomes == [True, False, False, True, False, False]


def test_a_request_for_two_resources_waits_for_the_scarcer(make):
    pool = make("requests: 10/s, tokens: 1000/s")
    first, second = pool.limiters(2)
    first.acquire({"requests": 10, "tokens": 1000})
    pool.after(0.05, second.acquire, {"requests": 1, "tokens": 800})
    pool.after(0.85, first.acquire, {"requests": 9, "tokens": 1})
    pool.run(2)
    assert pool.times(first, second) == just_after([0, 0.8, 1], 2 * AT_ONCE)
