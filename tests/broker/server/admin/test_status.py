import pytest

from commonpool_broker.cli.tables import detail
from commonpool_broker.server.admin.status import describe
from tests.broker.permits.pools import gets, start
from tests.broker.server.fleet import Fleet
from tests.faults.world import POOL


def status_of(fleet):
    return describe(fleet.brokers[0].replica.pools["p"], fleet.now)


def limits_in(fleet):
    return {tenant.name: tenant.resources[0].limited_by for tenant in status_of(fleet).tenants}


@pytest.mark.parametrize(
    ("tenants", "wants", "limits"),
    [
        ("{}", {"a": 40}, {"a": "want"}),
        ("{}", {"a": 500}, {"a": "capacity"}),
        ("{}", {"a": 500, "b": 0}, {"a": "capacity", "b": "want"}),
        ("{}", {"a": 500, "b": 20}, {"a": "weight", "b": "want"}),
        ("{a: {max: {r: 30}}}", {"a": 40}, {"a": "max"}),
        ("{a: {min: {r: 70}}}", {"a": 100, "b": 100}, {"a": "min", "b": "weight"}),
        ("{a: {min: {r: 10}}}", {"a": 100, "b": 100}, {"a": "weight", "b": "weight"}),
    ],
)
def test_what_limits_each_tenant(tenants, wants, limits):
    fleet = Fleet(f"policy: level, resources: {{r: 100}}, tenants: {tenants}", replicas=2)
    for tenant, want in wants.items():
        fleet.add(want, tenant)
    fleet.run(3)
    assert limits_in(fleet) == limits


def test_an_override_below_the_minimums_is_named_as_the_cause():
    tenants = "{a: {min: {r: 60}}, idle: {min: {r: 5}}}"
    fleet = Fleet(f"policy: level, resources: {{r: 100}}, tenants: {tenants}")
    for tenant in "ab":
        fleet.add(100, tenant)
    fleet.run(3)
    pool = fleet.brokers[0].replica.pools["p"]
    for capacity, limits, is_warned in (
        (80, {"a": "min", "b": "weight"}, False),
        (60, {"a": "min", "b": "minimums"}, True),
        (30, {"a": "minimums", "b": "minimums"}, True),
    ):
        pool.definition.override({"r": capacity}, "test", fleet.now)
        fleet.brokers[0].replica.on_change(pool)
        fleet.run(3)
        assert limits_in(fleet) == limits
        assert ("minimums of r add up to 65" in detail(status_of(fleet))) == is_warned


@pytest.mark.parametrize("replicas", [1, 2])
@pytest.mark.parametrize(
    ("burst", "tenants", "is_warned"), [(1.0, "ab", True), (2.0, "ab", False), (1.0, "aa", False)]
)
def test_a_bucket_that_cannot_hold_a_request_of_each_tenant_is_warned_of(
    replicas, burst, tenants, is_warned
):
    world, *_ = start(rate=100.0, burst=burst, count=replicas)
    limiters = [world.limiter(place % replicas, tenant) for place, tenant in enumerate(tenants)]
    world.run(0.3)
    for limiter in limiters:
        gets(limiter, 80)

    def shown():
        return [detail(describe(b.replica.pools[POOL], b.now)) for b in world.brokers]

    world.run(1)
    assert ["Raise burst to 2s or more" in text for text in shown()] == [is_warned] * replicas
    world.run(15)
    assert not any("Raise burst" in text for text in shown())


def test_a_newcomer_waits_for_the_recovery():
    fleet = Fleet()
    del fleet.books["p"]
    fleet.add(40, "a")
    fleet.run(3)
    assert limits_in(fleet) == {"a": "recovery"}
    fleet.run(10)
    assert limits_in(fleet) == {"a": "want"}


def test_a_replica_without_its_books_says_that_it_is_stale():
    fleet = Fleet()
    fleet.run(30)
    assert not status_of(fleet).stale
    fleet.cut_off.add(fleet.brokers[0])
    fleet.run(8)
    assert status_of(fleet).stale
