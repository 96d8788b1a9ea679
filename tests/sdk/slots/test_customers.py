"""Slots for each key, fair turns and priorities, on the real protocol with a simulated clock."""

import pytest

from commonpool._base.customers import Customer
from commonpool._inputs import limits
from commonpool._model.spec import QuotaSpec
from tests.sdk.slots.cluster import Cluster

pytestmark = pytest.mark.parametrize("replicas", [1, 2])
ANN, BOB = Customer("ann"), Customer("bob")


def keys_running(cluster):
    return sorted(hold.customer.key for hold in cluster.running)


def test_a_full_key_waits_for_its_own_slots_and_holds_up_nobody(replicas):
    plans = {"pro": {"job": (QuotaSpec(3, 0.0),)}}
    cluster = Cluster({"job": 10}, per_key=2, plans=plans, replicas=replicas)
    one, other = cluster.process(), cluster.process("another tenant")
    for client in (one, other, one, other):
        cluster.request(client, "job", customer=ANN)
    cluster.request(one, "job", customer=BOB)
    cluster.request(one, "job")
    cluster.world.run(0.1)
    assert keys_running(cluster) == ["", "ann", "ann", "bob"]
    first = next(hold for hold in cluster.running if hold.customer == ANN)
    cluster.release(cluster.running[first], first)
    cluster.world.run(0.1)
    assert keys_running(cluster) == ["", "ann", "ann", "bob"]
    for _ in range(2):
        cluster.request(other, "job", customer=Customer("ann", "pro"))
    cluster.world.run(0.1)
    assert keys_running(cluster).count("ann") == 3


def test_a_killed_holder_s_place_is_back_within_a_lease(replicas):
    cluster = Cluster({"job": 10}, per_key=1, lease=10.0, replicas=replicas)
    victim, other = cluster.process(), cluster.process()
    cluster.request(victim, "job", customer=ANN)
    cluster.world.run(1)
    waiting = cluster.request(other, "job", customer=ANN)
    cluster.world.run(5)
    victim.disconnect()
    cluster.world.run_until(victim.member.holder.until)
    assert waiting.token is None
    cluster.world.run_until(6.04 + 10)
    assert waiting.token is not None


def test_a_small_customer_gets_the_next_slot_beside_a_flood(replicas):
    cluster = Cluster({"job": 4}, replicas=replicas)
    for client in (cluster.process(), cluster.process()):
        for _ in range(20):
            cluster.keep_coming(client, "flood", "job", 2.0, customer=ANN)
    small = cluster.process()
    for number in range(20):
        cluster.world.run(4)
        done = lambda hold: cluster.release(small, hold)  # noqa: E731
        cluster.request(small, "job", "small", done, Customer(f"small {number}"))
    cluster.world.run(4)
    # A job lasts up to 3 s. First come, first served, the wait would be 18 s.
    assert (cluster.turns["small"], cluster.longest_wait["small"] < 3) == (20, True)
    assert cluster.mean("job") > 3.9


def test_a_priority_goes_first_in_its_tenant_and_takes_nothing_from_another(replicas):
    cluster = Cluster({"job": 4}, replicas=replicas)
    for agent, tenant, priority in (("low", "a", 0), ("high", "a", 9), ("other", "b", 0)):
        client = cluster.process(tenant)
        for _ in range(6):
            cluster.keep_coming(client, agent, "job", 1.0, customer=Customer(priority=priority))
    cluster.world.run(60)
    assert cluster.mean("job", "other") == pytest.approx(2, abs=0.1)
    assert cluster.mean("job", "high") == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("callers", [4, 12])
def test_plain_holds_that_pass_their_slots_on_do_not_starve_a_key(replicas, callers):
    cluster = Cluster({"job": 4}, replicas=replicas)
    plain, keyed = cluster.process(), cluster.process()
    for _ in range(callers):
        cluster.keep_coming(plain, "plain", "job", 1.0)
    cluster.world.run(5)
    cluster.keep_coming(keyed, "keyed", "job", 1.0, customer=ANN)
    cluster.world.run(40)
    assert (cluster.turns["keyed"] >= 8, cluster.longest_wait["keyed"] < 5) == (True, True)


def test_a_wait_recalls_no_hold_that_came_through_the_queue(replicas):
    cluster = Cluster({"job": 2}, replicas=replicas)
    one, other = cluster.process(), cluster.process()
    holds = [cluster.request(one, "job", customer=ANN) for _ in range(2)]
    cluster.world.run(1)
    cluster.request(other, "job", customer=Customer("bob", priority=1))
    for _ in range(100):
        cluster.world.run(0.1)
        assert [hold.recalled for hold in holds] == [False, False]


def test_a_plain_hold_does_not_starve_behind_its_own_process_s_keys(replicas):
    cluster = Cluster({"job": 1}, replicas=replicas)
    client = cluster.process()
    for _ in range(3):
        cluster.keep_coming(client, "", "job", 0.08, customer=ANN)
    for _ in range(5):
        cluster.world.run(1)
        hold = cluster.request(client, "job", then=lambda hold: cluster.release(client, hold))
        cluster.world.run(1)
        assert hold.token is not None


def test_an_unlimited_pool_limits_only_its_keys(replicas):
    cluster = Cluster({"job": limits.UNLIMITED}, per_key=2, replicas=replicas)
    for client in (cluster.process(), cluster.process()):
        for customer in (ANN, ANN, BOB, Customer()):
            cluster.request(client, "job", customer=customer)
    cluster.world.run(0.2)
    assert keys_running(cluster) == ["", "", "ann", "ann", "bob", "bob"]
