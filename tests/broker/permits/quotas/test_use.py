"""With no faults, a quota is never passed and nearly all of it can be used."""

import math

import pytest

from commonpool._model.spec import QuotaSpec, TenantSpec
from tests.broker.permits.quotas.pools import (
    HOUR,
    admissions,
    fullest,
    gets,
    offer,
    quota_of,
    redefine,
    spec,
    start,
    taken,
)

BOTH = pytest.mark.parametrize("replicas", [1, 2])


@BOTH
def test_ten_a_second_and_a_quota_by_the_hour_both_hold(replicas):
    world, *limiters = start(spec(10, QuotaSpec(120, HOUR)), 3, replicas=replicas)
    for limiter in limiters:
        limiter.saturate()
    world.run(15)
    assert taken(*limiters) == 120
    assert fullest(1, *limiters) <= 20
    # The first 10 are the burst, so the capacity allows the last after 11 s.
    assert admissions(*limiters)[-1][0] < 0.5 + 11.5


@pytest.mark.integration
@BOTH
@pytest.mark.parametrize("calls", ["tries", "waits", "on a loop"])
def test_fifty_processes_use_all_of_a_quota(replicas, calls):
    pool = spec(1000, QuotaSpec(2500, HOUR), round=1.0)
    world, *limiters = start(pool, 50, replicas=replicas, for_loop=calls == "on a loop")
    for limiter in limiters:
        if calls == "waits":
            limiter.saturate()
        else:
            offer(limiter, 18, 5, on_loop=calls == "on a loop")
    world.run(5)
    assert 2475 <= taken(*limiters) <= 2500


@BOTH
def test_a_sliding_quota_is_used_again_as_it_frees(replicas):
    world, *limiters = start(spec(50, QuotaSpec(40, 60)), 4, replicas=replicas)
    for limiter in limiters:
        limiter.saturate()
    world.run(125)
    assert fullest(60, *limiters) == 40
    assert taken(*limiters) == 120
    times = [at for at, _ in admissions(*limiters)]
    assert max(times[i + 40] - times[i] for i in range(80)) < 60 / 0.99


@BOTH
def test_a_calendar_s_quota_comes_back_whole_at_its_reset(replicas):
    world, *limiters = start(spec(100, QuotaSpec(30, 60, "UTC")), 2, replicas=replicas)
    world.run_until(55)
    for limiter in limiters:
        limiter.saturate()
    world.run_until(65)
    assert taken(*limiters, until=60) == 30
    assert taken(*limiters, since=60, until=60.2) == taken(*limiters, since=60) == 30


@BOTH
def test_a_busy_limiter_decides_locally_and_redis_does_not_see_its_calls(replicas):
    writes = []
    for rate in (100, 1000):
        world, limiter = start(spec(2000, QuotaSpec(1e6, HOUR), round=1.0), replicas=replicas)
        offer(limiter, rate, 12)
        world.run(4)
        limiter.calls = limiter.trips = world.writes = 0
        before = taken(limiter)
        world.run(8)
        assert limiter.trips <= limiter.calls / 100
        assert taken(limiter) - before == limiter.calls
        writes.append(world.writes)
    assert writes[1] <= writes[0] + 8 * replicas


def test_the_first_try_on_a_loop_is_admitted():
    _, limiter = start(spec(10, QuotaSpec(5, HOUR)), for_loop=True)
    assert limiter.try_on_loop()


@BOTH
def test_idle_limiters_give_back_what_another_needs(replicas):
    world, *limiters = start(spec(100, QuotaSpec(5, HOUR)), 4, replicas=replicas, for_loop=True)
    assert sum(gets(limiters[0]) for _ in range(7)) == 5
    # The other replica hears of the last one when it next reads the books.
    world.run(4)
    assert [quota_of(world, r).left(world.now) for r in range(replicas)] == [0] * replicas


@BOTH
def test_a_tenant_s_own_quota_leaves_the_rest_to_others(replicas):
    tenants = {"batch": TenantSpec(quotas={"a": (QuotaSpec(20, 600),)})}
    pool = spec(40, QuotaSpec(100, HOUR), tenants=tenants)
    world, batch, other_batch, web = start(
        pool, replicas=replicas, tenants=["batch", "batch", "web"]
    )
    batch.saturate()
    other_batch.saturate()
    world.run(2)
    web.saturate()
    world.run(3)
    assert (taken(batch, other_batch), taken(web)) == (20, 80)


@pytest.mark.parametrize(("replicas", "calls"), [(1, "on a loop"), (2, "tries"), (2, "waits")])
def test_a_tenant_whose_quota_is_spent_takes_no_rate_and_causes_few_writes(replicas, calls):
    pool = spec(100, tenants={"spent": TenantSpec(quotas={"a": (QuotaSpec(20, HOUR),)})})
    world, spent, other = start(pool, replicas=replicas, tenants=["spent", "other"])
    if calls == "waits":
        for _ in range(10):
            spent.saturate()
    else:
        offer(spent, 40, 20, on_loop=calls == "on a loop")
    other.saturate()
    world.run(12)
    world.writes = 0
    world.run(4)
    assert taken(spent) == 20
    assert taken(other, since=world.now - 4) >= 0.97 * 400
    assert world.writes <= 4 * 3 * replicas


@BOTH
def test_small_requests_do_not_starve_a_large_one_of_a_sliding_quota(replicas):
    world, small, large = start(spec(100, QuotaSpec(20, 10)), 2, replicas=replicas)
    offer(small, 4, 30)
    world.run(8)
    large.acquire(15)
    world.run(11)
    assert taken(large) == 15
    world.run(11)
    assert fullest(10, small, large) <= 20


@BOTH
@pytest.mark.parametrize(("resets", "timeout"), [(None, 5), ("UTC", math.inf)])
def test_a_request_that_must_wait_for_long_holds_nobody_back(replicas, resets, timeout):
    world, small, large = start(spec(100, QuotaSpec(20, HOUR, resets)), 2, replicas=replicas)
    assert gets(small, 10)
    large.acquire(15, timeout)
    world.run(0.5)
    assert gets(small, 10)
    assert not gets(small)


def test_a_request_larger_than_the_quota_fails_at_once():
    world, limiter = start(spec(100, QuotaSpec(20, HOUR)))
    answers = []
    limiter.acquire(21, then=answers.append)
    world.run(0.05)
    assert answers == [False]


@pytest.mark.parametrize("busy", [False, True])
def test_refunds_and_charges_change_the_count(busy):
    world, limiter = start(spec(1000, QuotaSpec(10_000, HOUR)))
    offer(limiter, 200 if busy else 1, 3)
    world.run(3)
    assert limiter.permits.local == busy
    assert gets(limiter, 10)
    limiter.adjust(-7)
    world.run(0.5)
    limiter.adjust(100)
    world.run(0.5)
    assert quota_of(world).spent(world.now) == pytest.approx(taken(limiter) + 93)


def test_a_refund_credits_neither_a_later_window_nor_what_others_spent():
    world, first, second = start(spec(100, QuotaSpec(10, 60, "UTC")), 2)
    assert gets(first, 10)
    world.run_until(61)
    assert gets(second, 10)
    first.adjust(-10)
    world.run(0.5)
    assert not gets(second)


@BOTH
def test_a_count_outlives_a_new_amount_and_the_lower_file_holds(replicas):
    world, *limiters = start(spec(100, QuotaSpec(50, HOUR)), 2, replicas=replicas)
    assert gets(limiters[0], 30)
    redefine(world, spec(100, QuotaSpec(40, HOUR)), [0])
    world.run(1)
    assert not gets(limiters[1], 11)
    assert gets(limiters[1], 10)
    redefine(world, spec(100, QuotaSpec(60, HOUR)))
    world.run(1)
    assert gets(limiters[1], 20)
    assert not gets(limiters[0])


def test_a_busy_limiter_follows_a_quota_that_comes_and_goes():
    world, limiter = start(spec(100))
    limiter.saturate()
    world.run(2)
    redefine(world, spec(100, QuotaSpec(50, HOUR)))
    added = world.now + 0.01
    world.run(3)
    assert taken(limiter, since=added) in (49, 50)
    redefine(world, spec(100))
    world.run(2)
    assert taken(limiter, since=world.now - 1) >= 95


def test_an_allowance_that_comes_back_after_a_cut_is_not_handed_out_again():
    world, busy, other = start(spec(1000, QuotaSpec(100_000, HOUR)), 2)
    offer(busy, 100, 3)
    world.run(3.5)
    spent = taken(busy)
    redefine(world, spec(1000, QuotaSpec(spent + 5, HOUR)))
    world.run(0.002)
    for _ in range(3):
        other.saturate(5)
    world.run(2)
    assert taken(busy, other) == spent + 5


def test_an_admin_sets_what_is_spent():
    world, limiter = start(spec(100, QuotaSpec(50, HOUR)))
    pool = world.brokers[0].replica.pools["api"]
    for spent in (45, 20):
        pool.set_spent(quota_of(world), spent, world.now)
        world.brokers[0].poll(pool)
        world.run(0.5)
        assert not gets(limiter, 51 - spent)
        assert gets(limiter, 50 - spent)
        world.run(0.5)


def test_the_books_stay_small_and_go_quiet_once_limiters_have_left():
    world, *limiters = start(spec(100, QuotaSpec(1000, HOUR), round=10.0), 2, replicas=2)
    for limiter in limiters:
        offer(limiter, 0.5, 200)
    world.run(200)
    for limiter in limiters:
        limiter.client.leave()
    world.run(10)
    documents = world.books["api"]._documents
    entries = [e for d in documents.values() if hasattr(d, "held") for e in d.spent.values()]
    assert max(map(len, entries)) <= 30
    assert quota_of(world).spent(world.now) == taken(*limiters)
    world.run(10)
    assert world.books["api"]._documents is documents
