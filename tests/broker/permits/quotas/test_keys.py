"""`key=` on the simulated clock: a key's count and the pool's are taken together or not at all."""

import pytest

from commonpool._base.customers import Customer
from commonpool._model.spec import QuotaSpec
from commonpool_broker.model.keys import KeyCount
from commonpool_broker.permits.keys import KeyQueue
from tests.broker.permits.quotas.pools import (
    HOUR,
    fullest,
    gets,
    offer,
    quota_of,
    spec,
    start,
    taken,
)

BOTH = pytest.mark.parametrize("replicas", [1, 2])
THREE_A_MINUTE = (QuotaSpec(3, 60),)


def decision(limiter, amount, key):
    told = []
    limiter.check(amount, 0.0, told.append, Customer(key))
    while not told:
        limiter.world.run(0.001)
    return told[0]


@BOTH
def test_each_of_twenty_customers_has_a_count_across_processes(replicas):
    _, *limiters = start(spec(1000, per_key=THREE_A_MINUTE), 2, replicas=replicas)
    for customer in range(20):
        admitted = [gets(limiters[call % 2], key=f"customer {customer}") for call in range(5)]
        assert admitted == [True, True, True, False, False]


def test_a_key_that_is_over_is_refused_locally_and_says_when_to_come_back():
    world, limiter = start(spec(1000, per_key=THREE_A_MINUTE))
    assert decision(limiter, 2, "k").remaining == {"a": 1}
    world.run(10)
    assert not gets(limiter, 2, "k")
    world.run(0.1)
    requests = world.requests
    refusal = decision(limiter, 2, "k")
    assert world.requests == requests
    assert (refusal.allowed, refusal.remaining) == (False, {"a": 1})
    assert refusal.retry_after == pytest.approx(49.9, abs=0.3)
    assert gets(limiter, 1, "k")


def test_a_refused_key_costs_the_pool_nothing():
    world, *limiters = start(spec(0.001, QuotaSpec(10, HOUR), per_key=THREE_A_MINUTE, burst=1e4), 4)
    assert [gets(limiter, 2, "k") for limiter in limiters] == [True, False, False, False]
    world.run(0.1)
    assert quota_of(world).spent(world.now) == 2
    assert gets(limiters[0], 8)


def test_a_request_that_the_pool_refuses_costs_its_key_nothing():
    world, limiter = start(spec(3, per_key=THREE_A_MINUTE))
    assert gets(limiter, 3)
    assert not gets(limiter, 3, "k")
    world.run(1.5)
    assert gets(limiter, 3, "k")


def test_a_draw_that_is_given_up_on_gives_its_key_s_count_back():
    world, limiter = start(spec(100, per_key=THREE_A_MINUTE))
    world.delay = 0.06
    answers = []
    limiter.acquire(3, 0.05, answers.append, "k")
    world.run(1)
    assert answers == [False]
    world.delay = 0.0005
    assert gets(limiter, 3, "k")


@BOTH
def test_a_caller_waits_for_its_key_and_holds_no_other_key_back(replicas):
    world, one, other = start(spec(100, per_key=(QuotaSpec(2, 5),)), 2, replicas=replicas)
    for _ in range(5):
        one.acquire(key="k")
    world.run(1)
    assert gets(other, key="another")
    world.run(10)
    assert (taken(one), fullest(4.99, one)) == (5, 2)


def test_a_busy_limiter_s_keyed_calls_spend_its_own_rate_in_a_full_pool():
    world, mixed, greedy = start(spec(500, per_key=THREE_A_MINUTE), 2)
    offer(greedy, 1000, 6)
    offer(mixed, 150, 6)
    world.run(3)
    assert mixed.permits.local
    assert [gets(mixed, key="k") for _ in range(4)] == [True, True, True, False]
    answers = []
    mixed.acquire(key="other", timeout=2, then=answers.append)
    world.run(3)
    assert answers == [True]
    assert fullest(1, mixed, greedy) <= 1000


def test_a_refund_and_a_charge_count_for_the_key():
    world, limiter = start(spec(1000, per_key=(QuotaSpec(100, 60),)))
    assert gets(limiter, 90, "k")
    assert not gets(limiter, 50, "k")
    limiter.adjust(-80, "k")
    assert gets(limiter, 50, "k")
    limiter.adjust(40, "k")
    world.run(0.1)
    assert not gets(limiter, 1, "k")


def test_a_replica_keeps_nothing_of_a_key():
    world, limiter = start(spec(1000, per_key=THREE_A_MINUTE))
    assert all(gets(limiter, key=str(number)) for number in range(300))
    world.run(0.1)
    limiters = world.brokers[0].replica.pools["api"].limiters
    assert not limiters.keys.batch()
    assert [len(drawer._keyed) for drawer in limiters._drawers.values()] == [0]


def test_a_key_whose_verdict_comes_too_late_costs_the_pool_s_quota_nothing(monkeypatch):
    world, limiter = start(spec(100, QuotaSpec(1000, HOUR), per_key=THREE_A_MINUTE))
    with monkeypatch.context() as patch:
        patch.setattr(KeyQueue, "is_due", False)
        limiter.acquire(3, key="k")
        world.run(1.5)
    world.run(2)
    assert taken(limiter) == quota_of(world).spent(world.now) == 3


def test_keys_are_a_crowd_only_while_trips_keep_having_company():
    queue, crowded = KeyQueue(), []
    for callers in (1, 1, 1, 2, 2, 2, 2, 1):
        for _ in range(callers):
            queue.ask(KeyCount("k", [1.0], None), lambda *_: None)
        queue.counted([None] * len(queue.batch()), 0.0)
        crowded.append(queue.is_crowded)
    assert crowded == [False] * 5 + [True, True, False]


def test_a_batch_never_parts_counts_that_go_together():
    queue, count = KeyQueue(), KeyCount("k", [1], None)
    for _ in range(20):
        for each in (count._replace(together=3), count, count):
            queue.ask(each, lambda *_: None)
    queue.ask(count, lambda *_: None)
    queue.ask(count, lambda *_: None)
    # Half of the 62 would be 31.
    assert len(queue.batch()) == 33
