"""With several quotas, resources or tenants, one that is spent stops only what it counts."""

import pytest

from commonpool._model.spec import QuotaSpec, TenantSpec
from commonpool_broker.permits.quotas.accounts import Standing
from commonpool_broker.permits.quotas.quota import Quota
from tests.broker.permits.quotas.pools import HOUR, admissions, gets, spec, start, taken, two_rates

BOTH = pytest.mark.parametrize("replicas", [1, 2])


@BOTH
def test_a_large_request_gets_two_quotas_at_once_with_few_writes(replicas):
    pool = spec(1000, QuotaSpec(500, 30), QuotaSpec(5000, HOUR), round=10.0)
    world, limiter = start(pool, replicas=replicas)
    assert gets(limiter, 400)
    limiter.acquire(400)
    world.writes = 0
    world.run(32)
    assert taken(limiter) == 800
    assert admissions(limiter)[-1][0] == pytest.approx(30.5, abs=0.3)
    assert world.writes <= 40 * replicas


@BOTH
@pytest.mark.parametrize("tenant", ["same", "other"])
def test_callers_that_wait_for_one_resource_s_quota_leave_another_resource_free(replicas, tenant):
    pool = two_rates(100, (QuotaSpec(10, 5),))
    world, waiting, other = start(pool, replicas=replicas, tenants=["same", tenant])
    assert gets(waiting, {"a": 10})
    order = []
    waiting.acquire({"a": 10, "b": 90}, then=lambda _: order.append("large"))
    world.run(0.5)
    other.acquire({"a": 1}, then=lambda _: order.append("small"))
    other.acquire({"b": 1}, then=lambda _: order.append("b"))
    world.run(1)
    assert gets(other, {"b": 50})
    world.run(10)
    assert order == ["b", "large", "small"]


@BOTH
def test_a_request_that_waits_for_its_tenant_s_quota_keeps_no_permits_from_tries(replicas):
    pool = spec(100, tenants={"batch": TenantSpec(quotas={"a": (QuotaSpec(100, HOUR),)})})
    world, batch, web = start(pool, replicas=replicas, tenants=["batch", "web"])
    for limiter in (batch, web):
        limiter.acquire(100)
        world.run(2)
    batch.acquire(100)
    world.run(3)
    assert [gets(web, 20) for _ in range(3)] == [True] * 3
    assert taken(batch) == 100


def test_a_spent_quota_does_not_stop_the_allowance_of_another_resource():
    pool = two_rates(100, (QuotaSpec(10, HOUR),), (QuotaSpec(1000, HOUR),))
    world, limiter = start(pool, for_loop=True)
    admitted = {"a": 0, "b": 0}
    for _ in range(100):
        for name in admitted:
            admitted[name] += limiter.try_on_loop({name: 1})
        world.run(0.05)
    assert admitted == {"a": 10, "b": 100}


def test_requests_that_wait_for_the_rate_keep_their_part_of_a_quota_with_few_writes():
    pool = spec(10, QuotaSpec(150, HOUR), burst=5.0, round=10.0)
    world, *limiters = start(pool, 2, replicas=2)
    assert gets(limiters[0], 48)
    for limiter in limiters:
        limiter.acquire(48)
    world.writes = 0
    world.run(10)
    assert len(admissions(*limiters)) == 3
    assert world.writes <= 200


def test_spare_that_drifts_is_no_news_while_another_replica_waits():
    quota = Quota("q", "", 0, QuotaSpec(1000, HOUR))
    quota.take(20, 0.0)
    quota.settle(20, 0.0, spent=True)

    def is_news(time, claimed):
        news = quota.plan(time, 2)
        quota.read(Standing({}, 0.0, [(0.0, claimed)]), time)
        return news

    is_news(0.0, 100)
    # The 20 that it has lately handed out fade, and so does what it holds.
    assert [is_news(0.01, 100), is_news(0.02, 1000)] == [False, False]
    assert 19 < quota.booked < 20
    assert is_news(0.03, 1000)
    assert quota.booked == 0
