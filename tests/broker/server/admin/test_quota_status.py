"""Quotas and learning in status, tables and metrics, from real limiters on a simulated clock."""

import json

import pytest

from benchmarks.callers import SimulatedLimiter
from commonpool import _config as config
from commonpool_broker.cli import tables
from commonpool_broker.ledger.ledger import Ledger
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.admin import wording
from commonpool_broker.server.admin.quota_status import find_quota
from commonpool_broker.server.admin.status import describe
from tests.broker.permits.quotas.pools import gets, offer
from tests.broker.server.fleet import Fleet

HOUR, DAY = 3600, 86400
DAILY = "{amount: 1000/d, resets: UTC}"


def fleet_with(resource, rest="", replicas=1):
    return Fleet(
        f"policy: level, resources: {{r: {{capacity: 100/s, {resource}}}}}, {rest}", replicas
    )


def limiters(fleet, *tenants):
    each = [SimulatedLimiter(fleet, "p", tenant) for tenant in tenants]
    fleet.run(0.5)
    return each


def pool_of(fleet):
    return fleet.brokers[0].replica.pools["p"]


def status_of(fleet):
    return describe(pool_of(fleet), fleet.now)


def limits_in(fleet):
    return {tenant.name: tenant.resources[0].limited_by for tenant in status_of(fleet).tenants}


def lines_of(status):
    return [" ".join(line.split()) for line in tables.detail(status).split("\n")]


def refuse(fleet, seconds):
    pool_of(fleet).definition.throttled(seconds, fleet.now)
    fleet.brokers[0].replica.on_change(pool_of(fleet))
    fleet.run(1)


@pytest.mark.parametrize("replicas", [1, 3])
def test_every_replica_reports_the_same_counts(replicas):
    tenants = "tenants: {a: {quotas: {r: 200/h}}, absent: {quotas: {r: 50/h}}}"
    fleet = fleet_with(f"quotas: {DAILY}, per_key: 10/min", tenants, replicas)
    a, b = limiters(fleet, "a", "b")
    assert gets(a, 30)
    assert gets(b, 5, key="customer")
    fleet.run(100)
    assert gets(a, 20)
    fleet.run(10)
    for broker in fleet.brokers:
        found = {key: n for key, n in fleet.scrape(broker).items() if key[0].startswith("quota")}
        # An hour has 256 slices. The first amount fell in slice 0, and the second in slice 7.
        assert found == {
            **{("quota_amount", t): n for t, n in {"": 1000, "a": 200, "absent": 50}.items()},
            **{("quota_spent", t): n for t, n in {"": 55, "a": 50, "absent": 0}.items()},
            **{("quota_left", t): n for t, n in {"": 945, "a": 150, "absent": 50}.items()},
            ("quota_reset_timestamp_seconds", ""): DAY,
            ("quota_clear_timestamp_seconds", ""): DAY,
            ("quota_reset_timestamp_seconds", "a"): HOUR * 257 / 256,
            ("quota_clear_timestamp_seconds", "a"): HOUR * 264 / 256,
        }
    assert lines_of(status_of(fleet))[4:9] == [
        "QUOTA OF RESOURCE QUOTA SPENT LEFT RESETS",
        "the pool r 1k/d UTC 55 945 1970-01-02 00:00:00 UTC",
        "tenant a r 200/h 50 150 from 1970-01-01 01:00:15 UTC to 1970-01-01 01:01:53 UTC",
        "tenant absent r 50/h 0 50 -",
        "each key r 10/min - - -",
    ]


def test_a_count_falls_when_its_window_ends_in_a_pool_at_rest():
    fleet = fleet_with("quotas: {amount: 100/min, resets: UTC}")
    assert gets(*limiters(fleet, "a"), 40)
    fleet.run(50)
    assert (fleet.query()["quota_left", ""], status_of(fleet).quotas[0].resets_at) == (60, 60)
    fleet.run(10)
    assert (fleet.query()["quota_left", ""], status_of(fleet).quotas[0].resets_at) == (100, 120)


def test_no_count_is_claimed_before_the_books_are_read():
    text = b"pools: {p: {policy: level, resources: {r: {capacity: 9/s, quotas: 5000/h}}}}"
    status = describe(Pool(config.parse(text, "pools")["p"], Ledger(1, 1, 0)), 0.0)
    (quota,) = json.loads(tables.to_json([status]))["pools"][0]["quotas"]
    assert quota == {
        "resource": "r",
        "tenant": "",
        "quota": "5k/h",
        "amount": 5000,
        "window": "h",
    } | (dict.fromkeys(("spent", "left", "resets_at", "clears_at", "replaces")))
    assert "the pool r 5k/h unknown unknown -" in lines_of(status)


@pytest.mark.parametrize(("size", "rate"), [(1, 50), (7, 8)])
def test_a_spent_quota_is_what_limits_a_tenant_and_does_not_starve_it(size, rate):
    fleet = fleet_with("quotas: 700/d", "tenants: {a: {quotas: {r: 150/h}}}")
    for limiter in limiters(fleet, "a", "b"):
        offer(limiter, rate, 20, size)
    fleet.run(1)
    assert "quota" not in limits_in(fleet).values()
    fleet.run(4)
    assert [name for name, limit in limits_in(fleet).items() if limit == "quota"] == ["a"]
    fleet.run(10)
    assert limits_in(fleet) == {"a": "quota", "b": "quota"}
    found = fleet.query()
    # What CommonpoolTenantStarved and CommonpoolPoolSaturated go by.
    assert all(found["tenant_granted", t] or not found["tenant_want", t] for t in "ab")
    assert found["utilization_ratio"] < 0.8


def test_a_learned_capacity_is_shown_beside_the_config_and_is_no_override():
    fleet = fleet_with("", "learn: true", replicas=2)
    limiters(fleet, "a")
    assert (fleet.query()["capacity_learned_ratio"], fleet.query()["paused"]) == (1, 0)
    assert "learned" not in tables.detail(status_of(fleet))
    refused_at = fleet.now
    refuse(fleet, 30)
    for broker in fleet.brokers:
        found = {name: n for (name, _), n in fleet.scrape(broker).items()}
        assert (found["capacity"], found["capacity_learned_ratio"]) == (90, 0.9)
        assert (found["paused"], found["capacity_overridden"]) == (1, 0)
        assert found["backoff_timestamp_seconds"] == pytest.approx(refused_at, abs=0.01)
    lines = lines_of(status_of(fleet))
    assert lines[2].startswith("r 90/s")
    assert lines[2].endswith("learned from refusals: 90%; the config has 100/s")
    assert "Paused until 1970-01-01 00:00:31 UTC: the provider refused a call." in lines
    assert limits_in(fleet) == {"a": "pause"}

    fleet.set_capacity(50)
    line = lines_of(status_of(fleet))[2]
    assert line.startswith("r 45/s")
    assert "refusals: 90% of the 50/s override by operator at " in line
    assert line.endswith("; the config has 100/s")

    # The rest of the pause, and then 25 steps of 0.4%.
    fleet.run(55)
    assert (fleet.query()["capacity"], fleet.query()["paused"]) == (50, 0)
    assert "refus" not in tables.detail(status_of(fleet))
    assert limits_in(fleet) == {"a": "want"}


def test_a_learned_capacity_keeps_the_period_that_it_was_written_in():
    fleet = Fleet("policy: level, learn: true, resources: {r: 100/min}")
    refuse(fleet, 5)
    fleet.run(4.5)
    refuse(fleet, 5)
    # One back-off of 0.9, and the deepest one for a refusal so soon after the pause.
    assert lines_of(status_of(fleet))[2].startswith(f"r {100 * 0.9 * 0.65:.4g}/min")


def test_a_pool_without_these_rules_has_none_of_this():
    fleet = Fleet("policy: level, resources: {r: 100/s}")
    assert lines_of(status_of(fleet))[1:] == [
        "RESOURCE CAPACITY WANT GRANTED USE",
        "r 100/s 0/s 0/s 0%",
    ]
    words = ("quota", "learned", "paused", "backoff")
    assert [key for key in fleet.query() if any(word in str(key) for word in words)] == []


@pytest.mark.parametrize(
    ("window", "amount"), [("d", 1), ("24h", 1), ("/day UTC", 2), ("month", 3), ("month UTC", 3)]
)
def test_a_window_needs_its_zone_only_to_tell_two_apart(window, amount):
    calendars = "{amount: 2/d, resets: UTC}, {amount: 3/month, resets: UTC}"
    pool = pool_of(fleet_with(f"quotas: [1/d, {calendars}]"))
    assert find_quota(pool, "r", "", window).spec.amount == amount


@pytest.mark.parametrize(("size", "calls"), [(1, 100), (7, 14)])
def test_a_spent_quota_gets_a_warning(size, calls):
    fleet = fleet_with("quotas: [100/h, 1000/d]", "tenants: {a: {quotas: {r: 500/h}}}")
    [limiter] = limiters(fleet, "a")
    for call in range(calls):
        assert call * size > 90 or wording.warnings(status_of(fleet)) == []
        assert gets(limiter, size)
        fleet.run(0.1)
    assert not gets(limiter, size)
    fleet.run(1)
    [warning] = wording.warnings(status_of(fleet))
    assert warning.startswith("The pool has spent its quota of 100/h r, so calls are refused.")


def test_many_spent_quotas_share_a_warning():
    tenants = ", ".join(f"t{n}: {{quotas: {{r: 1/h}}}}" for n in range(8))
    fleet = fleet_with("per_key: 5/h", f"tenants: {{{tenants}}}")
    assert all(gets(limiter) for limiter in limiters(fleet, *(f"t{n}" for n in range(8))))
    fleet.run(1)
    first, *others, last = wording.warnings(status_of(fleet))
    assert first.startswith("Tenant t0 has spent its quota of 1/h r")
    assert (len(others), last) == (4, "3 more are spent; see the quotas.")
