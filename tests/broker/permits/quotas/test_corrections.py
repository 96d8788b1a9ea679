"""Charges and refunds on the simulated clock: whose counts they reach, and in which window."""

from dataclasses import replace

import pytest

from benchmarks.callers import SimulatedLimiter
from commonpool._model.spec import PoolSpec, QuotaSpec, ResourceSpec, TenantSpec
from commonpool._protocol.corrections import Subject
from commonpool_broker.replica.limiters.corrections import Correction
from commonpool_broker.simulation.world import World
from tests.broker.permits.quotas.pools import gets

DAY = 86400.0


def daily(amount):
    return (QuotaSpec(amount, DAY, "UTC"),)


def own(amount):
    return TenantSpec(quotas={"a": daily(amount)})


def pool(*quotas, capacity=1e4, per_key=(), **tenants):
    counted = ResourceSpec("a", capacity, True, quotas=quotas, per_key=per_key)
    return PoolSpec("p", "level", (counted, ResourceSpec("b", 1, True)), tenants=tenants)


def start(spec, *tenants, replicas=1):
    world = World([spec], replicas=replicas)
    world.delay, world.epoch = 0.0005, 100 * DAY
    limiters = [SimulatedLimiter(world, "p", tenant) for tenant in tenants]
    world.run(1)
    return world, *limiters


def a(amount):
    return {"a": amount}


def served(world):
    return world.brokers[0].replica.pools["p"]


def spent(world, tenant="", period=DAY):
    quotas = served(world).quotas.quotas.values()
    (quota,) = (q for q in quotas if (q.tenant, q.spec.period) == (tenant, period))
    return quota.spent(world.epoch + world.now)


def adjust(limiter, *amounts, key="", gap=0.5):
    for amount in amounts:
        limiter.adjust(a(amount), key)
        limiter.world.run(gap)


@pytest.mark.parametrize("gap", [0.0002, 0.5])
def test_a_key_is_not_refunded_the_part_of_a_charge_that_it_never_got(gap):
    world, first, other = start(pool(per_key=daily(100), A=own(100)), "A", "B")
    assert gets(first, a(90), "k")
    adjust(first, 80, -80, key="k", gap=gap)
    world.run(1)
    assert spent(world, "A") == 90
    assert [gets(other, a(amount), "k") for amount in (11, 10)] == [False, True]


def test_another_tenant_s_debt_on_a_key_neither_swallows_a_refund_nor_makes_one():
    world, first, other = start(pool(*daily(1000), per_key=daily(100)), "A", "B")
    assert gets(first, a(100), "k")
    assert gets(other, a(30))
    adjust(other, 100, key="k")
    assert spent(world) == 130
    adjust(first, -100, key="k")
    assert spent(world) == 30
    adjust(other, -100, key="k")
    assert spent(world) == 30


def test_a_refund_of_a_key_leaves_what_another_process_spent_in_a_later_window():
    world, first, second = start(pool(per_key=(QuotaSpec(10, 60, "UTC"),)), "A", "A")
    assert gets(first, a(10), "k")
    world.run_until(61)
    assert gets(second, a(10), "k")
    adjust(first, -10, key="k")
    assert not gets(second, a(1), "k")


def test_a_permit_of_the_minute_before_gives_nothing_to_this_one():
    minute = (QuotaSpec(10, 60, "UTC"),)
    world, limiter = start(pool(*minute, per_key=minute), "A")
    assert gets(limiter, a(10), "k")
    at = world.epoch + world.now
    world.run_until(61)
    assert gets(limiter, a(10), "k")
    limiter.client.stream.correct(Correction("A", "", [-10, 0], "k", at, is_proven=True), world.now)
    world.run(0.5)
    assert not gets(limiter, a(1))
    assert spent(world, period=60) == 10


def test_a_permit_is_not_refunded_to_a_quota_that_came_after_it():
    world, limiter = start(pool(), "A")
    assert gets(limiter, a(100))
    at = world.epoch + world.now
    world.run(1)
    world.brokers[0].define({"p": pool(*daily(100))})
    world.run(1)
    assert gets(limiter, a(60))
    limiter.client.stream.correct(Correction("A", "", [-100, 0], "", at, is_proven=True), world.now)
    world.run(0.5)
    assert spent(world) == 60


def test_a_slow_request_s_refund_reaches_the_long_quota_of_a_busy_limiter():
    world, limiter = start(pool(QuotaSpec(1e4, 10), *daily(1e5)), "A")
    assert gets(limiter, a(500))
    admitted_at = world.now
    for _ in range(700):
        assert gets(limiter, a(1))
        world.run(0.04)
    limiter.callers.adjust(limiter.permits.needs(a(-400), signed=True), "", admitted_at)
    world.run(0.5)
    assert spent(world) == 800


def test_a_charge_that_fits_its_tenant_s_quota_counts_in_full_though_others_hold_some_of_that():
    spec = pool(*daily(1e5), A=own(1000))
    world, limiter, _ = start(spec, "A", "A", replicas=2)
    SimulatedLimiter(world, "p", "A", for_loop=True)
    world.run(2)
    adjust(limiter, 999, gap=15)
    assert (spent(world, "A"), spent(world)) == pytest.approx((999, 999))


def test_a_max_passes_a_charge_on_at_its_rate_and_through_a_reload():
    spec = pool(*daily(1e5), capacity=15, A=TenantSpec(max={"a": 10}))
    world, limiter = start(spec, "A")
    adjust(limiter, 1000, gap=30)
    assert spent(world) == pytest.approx(15 + 300, abs=45)
    world.brokers[0].define({"p": replace(spec, resources=spec.resources[::-1])})
    world.run(80)
    assert spent(world) == pytest.approx(1000)


@pytest.mark.parametrize("amounts", [(1, 1), (0.001, -0.001)], ids=["in debt", "to and fro"])
def test_a_flood_of_corrections_is_no_flood_of_writes(amounts):
    world, limiter, _ = start(pool(*daily(1e5), A=own(10)), "A", "B", replicas=2)
    before = world.writes
    adjust(limiter, *amounts * 200, gap=0.005)
    assert world.writes - before < 200


def test_an_unlisted_tenant_s_quota_is_forgotten_when_it_has_left():
    world, stays, *visitors = start(pool(**{"*": own(100)}), "stays", *map(str, range(5)))
    for limiter in visitors:
        assert gets(limiter, a(1))
        limiter.client.leave()
    world.run(30)
    assert {quota.tenant for quota in served(world).quotas.quotas.values()} == {"*", "stays"}
    assert gets(stays, a(100))


def test_a_correction_from_long_before_any_calendar_is_harmless():
    world, limiter = start(pool(per_key=daily(5)), "A")
    assert gets(limiter, a(5), "k")
    limiter.permits.draws.correct(Subject("k", -1e306), [-5, 0])
    limiter.client.touch()
    world.run(0.5)
    assert limiter.client.member.error is None
    assert not gets(limiter, a(1), "k")
