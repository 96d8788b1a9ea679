"""Pools' metrics, scraped from the real protocol core on a simulated clock."""

import math

import pytest

from tests.broker.server.fleet import Fleet

any_number_of_replicas = pytest.mark.parametrize("replicas", [1, 2, 5])


def has(found, expected):
    assert {key: found.get(key) for key in expected} == pytest.approx(expected, abs=1e-6)


def by_tenant(found, name):
    return {key[1]: value for key, value in found.items() if key[0] == name}


@any_number_of_replicas
def test_a_full_pool_reads_the_same_on_any_number_of_replicas(replicas):
    fleet = Fleet("policy: level, resources: {r: 100}, tenants: {a: {weight: 3}}", replicas)
    for tenant, want, agents in (("a", 20, 3), ("a", 30, 1), ("b", 500, 1), ("c", 20, 1)):
        fleet.add(want, tenant, agents)
    fleet.run(5)
    # Weights of 3, 1 and 1 give 60, 20 and 20. A want counts for at most the capacity.
    wants, grants = {"a": 90, "b": 100, "c": 20}, {"a": 60, "b": 20, "c": 20}
    found = fleet.query()
    has(found, {"capacity": 100, "want": 210, "asked": 100, "granted": 100, "unmet_want": 110})
    has(found, {"utilization_ratio": 1, "overshoot_ratio": 0, "overshoot_peak_ratio": 0})
    has(found, {"members": 4, "agents": 6, "replicas": replicas, "hard": 1, "recovering": 0})
    has(found, {"capacity_overridden": 0, "overshoot_rounds_total": 0, "expired_leases_total": 0})
    assert by_tenant(found, "tenant_want") == pytest.approx(wants)
    assert by_tenant(found, "tenant_granted") == pytest.approx(grants)
    assert by_tenant(found, "tenant_members") == {"a": 2, "b": 1, "c": 1}
    assert by_tenant(found, "signal").keys() == wants.keys()
    for broker in fleet.brokers:
        has(fleet.scrape(broker), {("granted", None): 100, ("tenant_granted", "a"): 60})


def test_a_pool_with_room_and_an_empty_one():
    fleet = Fleet()
    has(fleet.query(), {"capacity": 100, "utilization_ratio": 0, "members": 0, "rounds_total": 0})
    client = fleet.add(25)
    fleet.run(2)
    has(fleet.query(), {"utilization_ratio": 0.25, "unmet_want": 0})
    assert fleet.query()["signal", "default"] == math.inf
    client.leave()
    fleet.run(2)
    has(fleet.query(), {"granted": 0, "members": 0, "expired_leases_total": 0})
    assert not by_tenant(fleet.query(), "tenant_members")


@any_number_of_replicas
def test_each_round_is_counted_once(replicas):
    # Together the agents add 10 a round, so their asks pass the capacity again and again.
    resources = "{r: {capacity: 100, alpha: 2, beta: 0.5}}"
    fleet = Fleet(f"policy: aimd, enforce: soft, round: 1s, resources: {resources}", replicas)
    clients = [fleet.add(100) for _ in range(5)]
    fleet.run(10.5)
    before, over = fleet.query(), 0
    for _ in range(60):
        over += sum(client.member.holder.holds()[0] for client in clients) > 100 + 1e-6
        fleet.run(1)
    rise = {key: value - before[key] for key, value in fleet.query().items() if "_total" in key}
    assert 0 < over < 60
    has(rise, {"rounds_total": 60, "capacity_events_total": over})
    # A round that begins above capacity, and is cut at once, counts too.
    assert over <= rise["overshoot_rounds_total"] <= 2 * over + 1
    has(fleet.query(), {"hard": 0})


@pytest.mark.parametrize(("replicas", "members"), [(1, 1), (2, 1), (2, 2), (5, 3)])
def test_an_overshoot_between_two_scrapes_still_shows(replicas, members):
    fleet = Fleet(replicas=replicas)
    for _ in range(members):
        fleet.add(100)
    fleet.run(5)
    fleet.set_capacity(10)
    fleet.run(100)
    has(fleet.query(), {"capacity": 10, "capacity_overridden": 1, "granted": 10})
    has(fleet.query(), {"overshoot_ratio": 0, "overshoot_peak_ratio": 9})
    assert fleet.query()["overshoot_rounds_total"] >= 1
    fleet.run(25)
    has(fleet.query(), {"overshoot_peak_ratio": 0})


@pytest.mark.parametrize(("capacity", "overshoot"), [(20, 3), (0, 1)])
def test_a_lost_member_stays_counted_until_its_lease_ends(capacity, overshoot):
    fleet = Fleet("policy: level, lease: 1h, resources: {r: 100}", replicas=2)
    client = fleet.add(80)
    fleet.run(1)
    client.disconnect()
    fleet.run(1)
    fleet.set_capacity(capacity)
    fleet.run(300)
    has(fleet.query(), {"members": 0, "granted": 80, "utilization_ratio": 1 + overshoot})
    has(fleet.query(), {"overshoot_ratio": overshoot, "overshoot_peak_ratio": overshoot})
    fleet.run(3600)
    has(fleet.query(), {"granted": 0, "utilization_ratio": 0, "expired_leases_total": 1})


@pytest.mark.parametrize("replicas", [2, 3])
def test_a_member_that_moves_is_never_seen_twice(replicas):
    fleet = Fleet(replicas=replicas)
    mover = fleet.add(100)
    fleet.add(100)
    fleet.run(3)
    mover.connect(fleet.brokers[1])
    for _ in range(30):
        fleet.run(0.0007)
        has(fleet.query(), {"granted": 100, "overshoot_ratio": 0, "overshoot_peak_ratio": 0})
    assert len(fleet.brokers[1].replica.pools["p"].roster.members) == 2
    fleet.run(15)
    has(fleet.query(), {"members": 2, "expired_leases_total": 0, "overshoot_rounds_total": 0})


def test_a_replica_without_its_books_reports_only_its_counts():
    fleet = Fleet(replicas=2)
    client = fleet.add(80)
    fleet.run(1)
    gauges = [name for name, _ in fleet.scrape(fleet.brokers[1], False) if "_total" not in name]
    assert gauges == ["pool_writable"]
    fleet.cut_off.add(fleet.brokers[1])
    client.member.holder.set_want({"r": 30})
    client.touch()
    fleet.run(8)
    has(fleet.query(), {"granted": 30})
    assert ("rounds_total", None) in fleet.scrape(fleet.brokers[1])


def test_lost_books_show_as_a_recovery_of_one_lease():
    fleet = Fleet()
    fleet.add(80)
    fleet.run(1)
    del fleet.books["p"]
    fleet.run(3)
    has(fleet.query(), {"recovering": 1, "granted": 80})
    fleet.run(11)
    has(fleet.query(), {"recovering": 0})


def test_round_lag_is_that_of_the_latest_round_whoever_ran_it():
    fleet = Fleet("policy: aimd, round: 1s, resources: {r: {capacity: 100, alpha: 1}}", replicas=2)
    slow, quick = fleet.brokers
    fleet.add(100)
    fleet.run(3.5)
    has(fleet.query(), {"round_lag_seconds": 0})
    # From now on this replica's timers ring 0.3 s late.
    slow.at = lambda time, action: fleet.at(time + 0.3, action)
    fleet.run(3)
    assert 0.29 < fleet.query()["round_lag_seconds"] < 0.61
    assert fleet.add(100).broker is quick
    fleet.run(3)
    assert fleet.query()["round_lag_seconds"] < 0.01


@pytest.mark.parametrize("replicas", [1, 3])
def test_tenants_are_bounded_and_still_add_up(replicas):
    fleet = Fleet("policy: level, resources: {r: 100}, tenants: {zebra: {weight: 2}}", replicas)
    names = [f"t{number:02}" for number in range(59)]
    for name in ("zebra", *reversed(names)):
        fleet.add(1, name)
    fleet.run(2)
    expected = dict.fromkeys(["zebra", *names[:49]], 1) | {"(other)": 10}
    for name in ("tenant_members", "tenant_want", "tenant_granted"):
        assert by_tenant(fleet.query(), name) == pytest.approx(expected)
    assert by_tenant(fleet.query(), "signal").keys() == expected.keys() - {"(other)"}


def test_series_do_not_grow_with_members():
    fleet = Fleet()
    fleet.add(10)
    fleet.run(1)
    before = fleet.query().keys()
    for _ in range(30):
        fleet.add(10)
    fleet.run(1)
    assert fleet.query().keys() == before
    has(fleet.query(), {"members": 31})


def test_a_tenants_name_stays_text():
    fleet = Fleet()
    names = ['a"} 1 # {x="', "back\\nslash\\", "{{ $x }}", " ü😀 ", "(other)"]
    for want, name in enumerate(names, 1):
        fleet.add(want, name)
    fleet.run(1)
    expected = {name: want for want, name in enumerate(names, 1)}
    assert by_tenant(fleet.query(), "tenant_granted") == pytest.approx(expected)
    assert by_tenant(fleet.query(), "signal").keys() == expected.keys()
